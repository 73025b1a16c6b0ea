use std::time::{Duration, Instant};

use cscfd::Lab;
use ue::{Access, Event, Phone, Step};

use super::ue::Storyteller;
use super::{Failure, block_on, print};
use crate::ladder::Ladder;

/// Half a second of the tone.
const PACKETS: u32 = 25;
const PATIENCE: Duration = Duration::from_secs(20);

pub(crate) fn demo() -> Result<(), Failure> {
    block_on(async {
        let stalled = |_| {
            ue::Failure::new(
                Step::Start,
                "the demo has stalled; a firewall may drop traffic on loopback",
            )
        };
        tokio::time::timeout(PATIENCE, play()).await.map_err(stalled)?
    })
}

async fn play() -> Result<(), Failure> {
    let (lab, start) = (Lab::start().await?, Instant::now());
    let (ladder, heading) = Ladder::new(&["Ann (SIM)", "cscfd", "Bob (password)"]);
    print(heading);
    let phone = async |name: &'static str, user, rail| {
        let settings = lab.settings(user).expect("the lab has these subscribers");
        let phone = Access::at((lab.address().ip(), 0).into()).phone(settings)?;
        let teller = Storyteller { ladder, start, rail, name: Some(name), is_verbose: false };
        phone.observe(move |observation| teller.tell(observation).into_iter().for_each(print));
        phone.register().await?;
        phone.until(|event| matches!(event, Event::Notified(_)).then_some(())).await;
        Ok::<Phone, ue::Failure>(phone)
    };
    let (ann, bob) = (phone("Ann", "001010000000001", 0).await?, phone("Bob", "bob", 2).await?);

    let (calling, called) = tokio::try_join!(ann.call("+15550102"), bob.answer())?;
    let (hers, his) = tokio::try_join!(ann.hears(calling, PACKETS), bob.hears(called, PACKETS))?;
    let heard = format!(
        "RTP: Ann has heard {} packets of the tone, and Bob {}",
        hers.received, his.received
    );
    print(Ladder::note(start.elapsed(), &heard));
    tokio::try_join!(ann.hang_up(calling), bob.ended(called))?;

    bob.message("+15550103", "Thanks for the call").await?;
    ann.deregister().await?;
    Ok(bob.deregister().await?)
}
