//! `cscfd trace`.

mod capture;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use futures_util::StreamExt;
use ue::printable;

use self::capture::Capture;
use super::client::{Question, broken, escaped};
use super::{Failure, Interrupts, block_on, is_printed};
use crate::admin::status::Status;
use crate::admin::trace::{Event, Rail};
use crate::ladder::{Arrow, Ladder};

/// Just wide enough for `401 Unauthorized`.
const SPAN: usize = 23;
/// The heading comes again before it has left a screen.
const LINES_PER_HEADING: usize = 40;
/// After its end a trace waits this long for what is still on its way.
const LAST_LINES: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(crate) struct TraceOptions {
    /// An IMSI, a user name, a number or a URI [default: everyone]
    identity: Option<String>,
    /// Also write pcapng: SIP without its IPsec and TLS, and Diameter. Keys are masked
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// End after so long [default: at SIGINT or SIGTERM]
    #[arg(long)]
    seconds: Option<u32>,
    /// Print each SIP message below its arrow
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    question: Question,
}

/// A ladder that gains a rail for each party that appears.
struct Drawing {
    rails: BTreeSet<Rail>,
    /// How many lines there have been since the last heading.
    lines: usize,
    start: Option<f64>,
    is_verbose: bool,
}

pub(crate) fn trace(options: &TraceOptions) -> Result<(), Failure> {
    let client = options.question.client()?;
    block_on(async {
        let mut interrupts = Interrupts::listen()?;
        let mut drawing = Drawing::of(&client.get("/api/v1/status").await?, options.verbose);
        let query = options.identity.as_deref().map(|own| format!("?identity={}", escaped(own)));
        let response = client.open(&format!("/api/v1/trace{}", query.unwrap_or_default())).await?;
        let mut capture = options.pcap.as_deref().map(Capture::create).transpose()?;
        tracing::info!(
            "tracing {}; Ctrl-C ends it",
            options.identity.as_deref().unwrap_or("everyone")
        );

        let mut end = std::pin::pin!(async {
            let time = options
                .seconds
                .map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));
            let _ = tokio::time::timeout(time, interrupts.next()).await;
            tokio::time::sleep(LAST_LINES).await;
        });
        let (mut chunks, mut unread) = (response.into_body().into_data_stream(), Vec::new());
        loop {
            let chunk = tokio::select! {
                chunk = chunks.next() => chunk,
                () = &mut end => return Ok(()),
            };
            let Some(Ok(chunk)) = chunk else {
                return Err(Failure::NotRunning("the node has stopped".into()));
            };
            unread.extend_from_slice(&chunk);
            let whole = unread.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
            for line in
                String::from_utf8_lossy(&unread[..whole]).lines().filter(|line| !line.is_empty())
            {
                let event = serde_json::from_str(line).map_err(broken)?;
                capture.iter_mut().try_for_each(|capture| capture.add(&event))?;
                let is_read = is_printed(if options.question.json {
                    line.into()
                } else {
                    drawing.draw(&event)
                });
                if !is_read && capture.is_none() {
                    return Ok(());
                }
            }
            unread.drain(..whole);
        }
    })
}

impl Drawing {
    /// It begins with the rails that nearly every message crosses.
    fn of(node: &Status, is_verbose: bool) -> Self {
        let usual = [
            ("p-cscf", Rail::Ue),
            ("p-cscf", Rail::PCscf),
            ("i-cscf", Rail::ICscf),
            ("s-cscf", Rail::SCscf),
        ];
        let rails =
            usual.into_iter().filter(|(role, _)| node.roles.iter().any(|own| own.role == *role));
        Self {
            rails: rails.map(|own| own.1).collect(),
            lines: LINES_PER_HEADING,
            start: None,
            is_verbose,
        }
    }

    fn draw(&mut self, event: &Event) -> String {
        let at = Duration::try_from_secs_f64(event.at - *self.start.get_or_insert(event.at))
            .unwrap_or_default();
        let Some((from, to)) = event.from.zip(event.to) else {
            return Ladder::note(at, &printable(&event.label));
        };
        let has_grown = self.rails.insert(from.rail) | self.rails.insert(to.rail);
        let (ladder, heading) =
            Ladder::spaced(&Vec::from_iter(self.rails.iter().map(|rail| rail.name())), SPAN);
        let mut text = String::new();
        if has_grown || self.lines >= LINES_PER_HEADING {
            (text, self.lines) = (heading + "\n", 0);
        }
        self.lines += 1;

        let far = [from, to].into_iter().find(|end| [Rail::Ue, Rail::Network].contains(&end.rail));
        let way = far
            .and_then(|end| end.address)
            .zip(event.transport.as_ref())
            .map(|(address, over)| format!("{address}/{over}"));
        let ipsec = event.security.as_ref().filter(|own| *own == "ipsec").map(|_| "IPsec".into());
        let details =
            event.details.iter().map(|detail| printable(detail)).chain(way).chain(ipsec).collect();
        let place = |rail| self.rails.range(..rail).count();
        let (from, to, label) = (place(from.rail), place(to.rail), printable(&event.label));
        text += &ladder
            .arrow(at, &Arrow { from, to, label, is_protected: event.security.is_some(), details });
        match event.text.as_ref().filter(|_| self.is_verbose) {
            Some(message) => text + "\n" + &Ladder::indented(message),
            None => text,
        }
    }
}
