//! A core and its phones in one process, on real sockets.

use std::error::Error;

use cscfd::Lab;
use sip_core::StatusCode;
use ue::{Event, Party, Step};

#[tokio::test]
async fn alice_calls_bob() -> Result<(), Box<dyn Error>> {
    let lab = Lab::start().await?;
    let (alice, bob) = (lab.phone("alice").await?, lab.phone("bob").await?);
    let (calling, called) = tokio::try_join!(alice.call("bob"), bob.answer())?;
    tokio::try_join!(alice.hears(calling, 10), bob.hears(called, 10))?;
    alice.hang_up(calling).await?;
    assert_eq!(bob.ended(called).await?, Party::Remote);
    Ok(())
}

#[test]
fn the_manual_shows_that_test_as_it_is() {
    let example =
        include_str!("lab.rs").split("\n\n").find(|item| item.contains("alice_calls_bob"));
    assert!(include_str!("../../../docs/ue.md").contains(example.unwrap()));
}

#[tokio::test]
async fn a_call_is_held_written_in_and_transferred() -> Result<(), Box<dyn Error>> {
    let lab = Lab::start().await?;
    let (alice, bob, carol) =
        tokio::try_join!(lab.phone("alice"), lab.phone("bob"), lab.phone("001010000000001"))?;
    let (calling, called) = tokio::try_join!(alice.call("bob"), bob.answer())?;
    alice.hold(calling, true).await?;
    bob.peek(|event| matches!(event, Event::Held(_, Party::Remote))).await;
    alice.message_in(calling, &"é".repeat(1000)).await?;
    bob.peek(|event| matches!(event, Event::Message { text, call, .. } if text.len() == 2000 && *call == Some(called))).await;

    assert_eq!(alice.transfer(calling, "nobody").await.unwrap_err().step, Step::Transfer);
    let ((), transferred) = tokio::try_join!(alice.transfer(calling, "+15550103"), carol.answer())?;
    carol.hears(transferred, 5).await?;
    assert_eq!(bob.ended(called).await?, Party::Remote);
    Ok(())
}

#[tokio::test]
async fn two_devices_ring_and_a_refusal_by_both_is_the_callers_failure()
-> Result<(), Box<dyn Error>> {
    let lab = Lab::start().await?;
    let (alice, desk, mobile) =
        tokio::try_join!(lab.phone("alice"), lab.phone("bob"), lab.phone("bob"))?;
    let incoming =
        |event: &Event| if let Event::Incoming { call, .. } = event { Some(*call) } else { None };
    let (_, _, missed) = tokio::join!(alice.call("bob"), mobile.answer(), desk.until(incoming));
    assert_eq!(desk.ended(missed).await?, Party::Remote);

    let call = alice.dial("bob")?;
    for phone in [&desk, &mobile] {
        phone.reject(phone.until(incoming).await, StatusCode::BUSY_HERE);
    }
    assert_eq!(alice.answered(call).await.unwrap_err().status(), Some(StatusCode::BUSY_HERE));
    Ok(())
}

#[tokio::test]
async fn one_phone_hears_itself_at_the_echo_number() -> Result<(), Box<dyn Error>> {
    let lab = Lab::start().await?;
    let alice = lab.phone("alice").await?;
    for dialled in ["echo", "3246"] {
        let call = alice.call(dialled).await?;
        alice.hears(call, 10).await?;
        alice.hold(call, true).await?;
        alice.hold(call, false).await?;
        alice.hears(call, alice.media(call).received as u32 + 10).await?;
        assert_eq!(alice.hang_up(call).await?, Party::Local);
    }
    lab.core()
        .add_subscriber(vec![("user".into(), "echo".into()), ("password".into(), "x".into())])
        .await?;
    assert_eq!(
        alice.call("echo").await.unwrap_err().status(),
        Some(StatusCode::TEMPORARILY_UNAVAILABLE)
    );
    Ok(())
}
