use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use ue::{CallId, Event, Location, Phone, Security, Step};

use super::options::{positive_seconds, seconds};
use super::report::Report;
use super::session::{Plan, Session};
use super::{Addressee, Failure, usage};

/// How long `--put-on-hold` holds.
const PAUSE: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    to: Addressee,
    /// Hang up after this long
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    duration: Duration,
    /// Cancel the call if it has no answer after this long
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = positive_seconds)]
    ring_time: Duration,
    /// Succeed even if no RTP comes
    #[arg(long)]
    no_media_check: bool,
    /// Half way, put the call on hold and take it off again
    #[arg(long)]
    put_on_hold: bool,
    /// At the end, transfer the other party with REFER
    #[arg(long, value_name = "URI")]
    transfer_to: Option<String>,
    /// How 112, 911 and urn:service:sos are called
    #[arg(long, value_name = "HOW", default_value = "register")]
    emergency: Emergency,
    /// Where an emergency call says that the caller is
    #[arg(long, value_name = "LATITUDE,LONGITUDE", allow_hyphen_values = true)]
    location: Option<Location>,
    #[command(flatten)]
    plan: Plan,
}

#[derive(Clone, Copy, ValueEnum)]
enum Emergency {
    /// After an emergency registration
    Register,
    /// Within an ordinary registration
    Normal,
    /// Without a registration
    Unregistered,
    /// As any other number, which leaves it to the network to know it
    Undetected,
    /// Not over IMS, as in Release 5
    Cs,
}

pub(super) async fn call(arguments: Arguments) -> Result<(), Failure> {
    let Arguments {
        to,
        duration,
        ring_time,
        no_media_check,
        put_on_hold,
        transfer_to,
        emergency,
        location,
        plan,
    } = arguments;
    let mut session = Session::prepare(plan).await?;
    let target = to.target(&session)?;
    session.check_address("--transfer-to", transfer_to.as_deref())?;
    let settings = &mut session.settings;
    let service = settings
        .identities
        .uri_of(&target.address)
        .and_then(|uri| settings.emergency_service(uri.as_uri()));
    (settings.ring_time, settings.location) = (ring_time, location);
    match (emergency, service) {
        (Emergency::Register, None) if location.is_none() => {}
        (_, None) => {
            return Err(usage("--emergency and --location need --to 112, 911 or urn:service:sos"));
        }
        (Emergency::Register, _) => settings.is_emergency = true,
        (Emergency::Normal, _) => {}
        (Emergency::Undetected, _) => settings.emergency_numbers.clear(),
        (Emergency::Unregistered | Emergency::Cs, _) => {
            settings.emergency_over_cs = matches!(emergency, Emergency::Cs);
            settings.security =
                if settings.security == Security::Tls { Security::Tls } else { Security::None };
            session.identities.clear();
        }
    }

    let to_prove = if no_media_check { Duration::ZERO } else { duration };
    let work = async |phone: &Phone, report: &Report| {
        let call = phone.call(target).await?;
        let mut verdict = converse(
            phone,
            call,
            report,
            to_prove,
            talk(phone, call, duration, put_on_hold, transfer_to.as_deref()),
        )
        .await;
        // The other party has transferred us.
        for call in phone.calls() {
            verdict = verdict.and(phone.answered(call).await.map(drop));
            if verdict.is_ok() {
                verdict = converse(
                    phone,
                    call,
                    report,
                    to_prove,
                    talk(phone, call, duration, false, None),
                )
                .await;
            }
        }
        verdict
    };
    session.run(Step::Call, work).await
}

/// Has the `talk` in a call that is up, hangs up, and checks what was heard.
async fn converse(
    phone: &Phone,
    call: CallId,
    report: &Report,
    to_prove: Duration,
    talk: impl Future<Output = Result<(), ue::Failure>>,
) -> Result<(), ue::Failure> {
    let (answered_at, talked) = (Instant::now(), talk.await);
    let ended = phone.hang_up(call).await;
    // The other party may hang up early, but not before it has been heard at all.
    let to_prove = to_prove.min(answered_at.elapsed().max(PAUSE));
    ended.and(talked).and(report.judge_media(phone.media(call), answered_at.elapsed(), to_prove))
}

/// A step that was asked for fails if the call has ended before it.
async fn talk(
    phone: &Phone,
    call: CallId,
    duration: Duration,
    holds: bool,
    transfer_to: Option<&str>,
) -> Result<(), ue::Failure> {
    let wait = async |time| {
        let ended = phone.peek(|event| matches!(event, Event::Ended(own, _) if *own == call));
        let _ = tokio::time::timeout(time, ended).await;
    };
    wait(duration / 2).await;
    if holds {
        phone.hold(call, true).await?;
        wait(PAUSE).await;
        phone.hold(call, false).await?;
    }
    wait(duration / 2).await;
    match transfer_to {
        Some(address) => phone.transfer(call, address).await,
        None => Ok(()),
    }
}
