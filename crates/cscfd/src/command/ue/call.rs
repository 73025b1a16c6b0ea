use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use ue::{CallId, Location, Phone, Security};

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

    let work = async |phone: &Phone, report: &Report| {
        let (call, answered_at) = (phone.call(target).await?, Instant::now());
        let talk = talk(phone, call, duration, put_on_hold, transfer_to.as_deref());
        let talked = tokio::select! {
            biased;
            talked = talk => talked,
            () = phone.peek(|event| matches!(event, ue::Event::Ended(own, _) if *own == call)) => Ok(()),
        };
        let ended = phone.hang_up(call).await;
        let heard = report.judge_media(phone.media(call), answered_at.elapsed(), !no_media_check);
        talked.and(ended).and(heard)
    };
    session.run(work).await
}

async fn talk(
    phone: &Phone,
    call: CallId,
    duration: Duration,
    holds: bool,
    transfer_to: Option<&str>,
) -> Result<(), ue::Failure> {
    tokio::time::sleep(duration / 2).await;
    if holds {
        phone.hold(call, true).await?;
        tokio::time::sleep(PAUSE).await;
        phone.hold(call, false).await?;
    }
    tokio::time::sleep(duration / 2).await;
    match transfer_to {
        Some(address) => phone.transfer(call, address).await,
        None => Ok(()),
    }
}
