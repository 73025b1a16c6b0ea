use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use ue::{Access, Event, Phone, Settings, Step};

use super::options::{SecurityFlag, seconds};
use super::subscriber::read_subscribers;
use super::tally::{Causes, Tally};
use super::{Failure, Options, report, usage};
use crate::command::{Interrupts, print, raise_descriptor_limit};

/// Past this, the next operation waits, so that a network that is down cannot fill our memory.
const MAX_UNDER_WAY: usize = 100_000;
const MAX_DESCRIPTORS: u64 = 1 << 20;

#[derive(Args)]
pub(crate) struct Arguments {
    /// The subscriber file, as the HSS reads it
    #[arg(long, value_name = "FILE")]
    subscribers: PathBuf,
    /// Take only its first so many rows
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
    /// How many operations start in a second
    #[arg(long, value_name = "N", default_value = "100", value_parser = rate)]
    rate: f64,
    /// Once all are registered, make so many calls among them
    #[arg(long, value_name = "N", default_value_t = 0)]
    calls: u32,
    /// How long each call lasts. With 0, its audio is not checked
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    duration: Duration,
    /// Then send so many messages among them
    #[arg(long, value_name = "N", default_value_t = 0)]
    messages: u32,
    #[command(flatten)]
    options: Options,
}

/// An operation's latency, if it has succeeded.
type Outcome = Result<Duration, ue::Failure>;

struct Load {
    rate: f64,
    interrupts: Interrupts,
    /// After an interrupt, nothing starts but de-registrations.
    is_interrupted: watch::Sender<bool>,
    tallies: Vec<Tally>,
}

pub(super) async fn load(arguments: Arguments) -> Result<(), Failure> {
    let is_json = arguments.options.json;
    let verdict = run(arguments).await;
    if let (Err(Failure::Ue(failure)), true) = (&verdict, is_json) {
        print(json!({ "ok": false, "failure": report::failure(failure) }));
    }
    verdict
}

async fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { subscribers: path, count, rate, calls, duration, messages, options } =
        arguments;
    let domain = options.domain_or_lab();
    let mut subscribers = read_subscribers(&path, &domain)?;
    let (rows, count) =
        (subscribers.len(), count.map_or(subscribers.len(), |count| count as usize));
    if count == 1 && (calls > 0 || messages > 0) {
        return Err(usage("--calls and --messages need two UEs or more"));
    }
    if count > rows || count == 0 {
        return Err(usage(format!(
            "{} has {rows} subscribers, which is too few for this load",
            path.display()
        )));
    }
    subscribers.truncate(count);
    if options.security == Some(SecurityFlag::Ipsec)
        && let Some(other) = subscribers.iter().find(|own| own.sim().is_none())
    {
        let private = other.private_identity();
        return Err(usage(format!(
            "--security ipsec needs SIMs, and {private} has none; without the flag, only SIMs use IPsec"
        )));
    }
    let network = options.network().await?;
    if count > network.addresses.len()
        && network.addresses.iter().any(|address| address.port() != 0)
    {
        return Err(usage("--bind: many UEs need an address without a port"));
    }
    raise_descriptor_limit(MAX_DESCRIPTORS);

    let accesses: Vec<_> = network.addresses.iter().copied().map(Access::at).collect();
    let mut phones = Vec::new();
    for (subscriber, access) in subscribers.into_iter().zip(accesses.iter().cycle()) {
        let settings = Settings::of_subscriber(&subscriber, &domain, network.proxies[0]);
        let mut settings = settings
            .ok_or_else(|| usage(format!("{} is too long", subscriber.private_identity())))?;
        options.apply(&network, &mut settings);
        phones.push(access.phone(settings).map_err(|failure| {
            ue::Failure::new(
                Step::Start,
                format_args!("at UE {}, {}", phones.len() + 1, failure.cause),
            )
        })?);
    }

    let mut load = Load {
        rate,
        interrupts: Interrupts::listen()?,
        is_interrupted: watch::Sender::new(false),
        tallies: Vec::new(),
    };
    load.run(
        "registration",
        phones.clone().into_iter().map(async |phone| timed(phone.register()).await),
    )
    .await;
    let registered_at = Instant::now();
    let mut phones: Vec<_> =
        phones.into_iter().filter_map(|phone| Some((default_identity(&phone)?, phone))).collect();
    let pairs = |count: u32| {
        let pair = |at: usize| {
            (phones[2 * at % phones.len()].1.clone(), phones[(2 * at + 1) % phones.len()].clone())
        };
        (0..if phones.len() > 1 { count as usize } else { 0 }).map(pair)
    };
    let stop = load.is_interrupted.subscribe();
    load.run(
        "call",
        pairs(calls).map(|(caller, callee)| call(caller, callee, duration, stop.clone())),
    )
    .await;
    load.run(
        "message",
        pairs(messages).map(async |(sender, (to, _))| timed(sender.message(&*to, "Hello")).await),
    )
    .await;
    if let Some(hold) = options.hold {
        load.hold(registered_at + hold, phones.len()).await;
    }
    let warnings = load.review(&mut phones);
    let is_cut_short = load.is_interrupted.send_replace(false);
    if !options.keep {
        load.run(
            "de-registration",
            phones.into_iter().map(async |(_, phone)| timed(phone.deregister()).await),
        )
        .await;
    }
    load.report(count, &warnings, is_cut_short, options.json)
}

impl Load {
    fn is_interrupted(&self) -> bool {
        *self.is_interrupted.borrow()
    }
    /// Starts `operations` at the rate, whether or not the earlier ones have ended.
    async fn run<F>(&mut self, name: &'static str, mut operations: impl ExactSizeIterator<Item = F>)
    where
        F: Future<Output = Outcome> + Send + 'static,
    {
        if operations.len() == 0 || self.is_interrupted() {
            return;
        }
        let (bar, mut tally) = (progress_bar(name, operations.len()), Tally::new(name));
        let (start, mut started, mut running) = (Instant::now(), 0, JoinSet::new());
        while !running.is_empty() || operations.len() > 0 && !self.is_interrupted() {
            let due = start + Duration::from_secs_f64(f64::from(started) / self.rate);
            let may_start =
                operations.len() > 0 && !self.is_interrupted() && running.len() < MAX_UNDER_WAY;
            tokio::select! {
                biased;
                () = self.interrupts.next() => if self.is_interrupted.send_replace(true) { break },
                Some(outcome) = running.join_next() => {
                    tally.add(outcome.unwrap_or_else(|fault| Err(ue::Failure::new(Step::Start, fault))).map(Some));
                    bar.inc(1);
                    bar.set_message(format!("{} failed", tally.failed));
                }
                () = sleep_until(due), if may_start => {
                    running.extend(operations.next());
                    started += 1;
                }
            }
        }
        bar.finish_and_clear();
        tally.close(start.elapsed());
        self.tallies.push(tally);
    }

    async fn hold(&mut self, until: Instant, registered: usize) {
        if self.is_interrupted() || registered == 0 {
            return;
        }
        tracing::info!("holding {registered} registrations");
        tokio::select! {
            () = sleep_until(until) => {}
            () = self.interrupts.next() => {}
        }
    }

    /// Counts the UEs that have stayed registered throughout, and returns their lesser troubles.
    fn review(&mut self, phones: &mut Vec<(String, Phone)>) -> Causes {
        let (mut tally, mut warnings) = (Tally::new("still registered"), Causes::default());
        for (_, phone) in &*phones {
            let mut loss = None;
            while let Some(event) = phone.try_event() {
                match event {
                    Event::NotRegistered { failure, .. } => loss = loss.or(Some(failure)),
                    Event::Setback(failure) => warnings.add(failure),
                    _ => {}
                }
            }
            tally.add(loss.map_or(Ok(None), Err));
        }
        phones.retain(|(_, phone)| default_identity(phone).is_some());
        self.tallies.push(tally);
        warnings
    }

    fn report(
        &self,
        ues: usize,
        warnings: &Causes,
        is_cut_short: bool,
        is_json: bool,
    ) -> Result<(), Failure> {
        let failed: usize = self.tallies.iter().map(|tally| tally.failed).sum();
        let verdict = match failed {
            _ if is_cut_short || self.is_interrupted() => {
                Err(Failure::Load("a signal has interrupted the load".into()))
            }
            0 => Ok(()),
            _ => Err(Failure::Load(format!("{failed} operations have failed"))),
        };
        if is_json {
            let mut document =
                json!({ "ok": verdict.is_ok(), "ues": ues, "warnings": warnings.to_json() });
            for tally in &self.tallies {
                document[tally.name.replace('-', "").replace(' ', "_")] = tally.to_json();
            }
            print(document);
        } else {
            print(Tally::heading());
            self.tallies.iter().for_each(print);
            Some(warnings.to_string())
                .filter(|lines| !lines.is_empty())
                .into_iter()
                .for_each(|lines| print(format_args!("warnings{lines}")));
        }
        verdict
    }
}

/// Its latency is that from the INVITE to the answer.
async fn call(
    caller: Phone,
    (to, callee): (String, Phone),
    duration: Duration,
    mut stop: watch::Receiver<bool>,
) -> Outcome {
    let (start, answer_all) = (Instant::now(), async {
        loop {
            let _ = callee.answer().await;
        }
    });
    let call = tokio::select! {
        call = caller.call(&*to) => call?,
        never = answer_all => never,
    };
    let latency = start.elapsed();
    let _ = timeout(duration, stop.wait_for(|&is_interrupted| is_interrupted)).await;
    let heard = caller.hears(call, (!duration.is_zero()).into()).await;
    caller.hang_up(call).await?;
    // The counts in its cause would make each failure one of its own.
    heard.map(|_| latency).map_err(|_| ue::Failure::new(Step::Media, "no RTP has come"))
}

async fn timed<T>(operation: impl Future<Output = Result<T, ue::Failure>>) -> Outcome {
    let start = Instant::now();
    operation.await.map(|_| start.elapsed())
}

fn default_identity(phone: &Phone) -> Option<String> {
    phone.with(|ue, _| Some(ue.registrations().first()?.identities.first()?.uri.to_string()))
}

/// It shows only if standard error is a terminal.
fn progress_bar(name: &'static str, length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:16} {bar:32} {pos}/{len}  {msg}  {eta} left");
    ProgressBar::new(length as u64)
        .with_style(style.expect("the template is right"))
        .with_prefix(name)
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|rate| (0.001..=1e6).contains(rate))
        .ok_or("expected a number from 0.001 to 1000000")
}
