//! The kernel drops packets by itself, and says only how many, for the whole network namespace.

use std::sync::Weak;
use std::time::Duration;

use sip_core::Receiver;

use crate::fault::Fault;

const PERIOD: Duration = Duration::from_secs(1);
const COUNTERS: [(&str, Fault); 9] = [
    ("XfrmInHdrError", Fault::Truncated),
    ("XfrmInNoStates", Fault::UnknownSpi),
    ("XfrmInStateSeqError", Fault::Replayed),
    ("XfrmInStateProtoError", Fault::Forged),
    ("XfrmInStateModeError", Fault::Malformed),
    ("XfrmInStateMismatch", Fault::WrongPorts),
    ("XfrmInNoPols", Fault::WrongPorts),
    ("XfrmInTmplMismatch", Fault::Unprotected),
    ("XfrmInPolBlock", Fault::Unprotected),
];

pub(super) async fn report(receiver: Weak<dyn Receiver>) {
    let Some(mut before) = read() else { return };
    loop {
        tokio::time::sleep(PERIOD).await;
        let Some((receiver, after)) = receiver.upgrade().zip(read()) else { return };
        for (i, (name, fault)) in
            COUNTERS.into_iter().enumerate().filter(|&(i, _)| after[i] > before[i])
        {
            let count = after[i] - before[i];
            let mut discard =
                fault.discard(format_args!("{count} in the last second, by the kernel's {name}"));
            discard.count = count;
            receiver.discarded(discard);
        }
        before = after;
    }
}

fn read() -> Option<[u64; COUNTERS.len()]> {
    let text = std::fs::read_to_string("/proc/thread-self/net/xfrm_stat").ok()?;
    let value = |name| text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    Some(COUNTERS.map(|(name, _)| value(name).unwrap_or(0)))
}
