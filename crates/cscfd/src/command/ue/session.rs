//! What surrounds every command of one UE: it registers, does its work, holds, and de-registers.

use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use clap::Args;
use ims_types::PublicUserIdentity;
use sip_core::StatusCode;
use tokio::sync::Notify;
use ue::{Access, Event, Phone, Settings, Step};

use super::report::Report;
use super::subscriber::Who;
use super::{Failure, Options, usage};
use crate::command::Interrupts;

/// How long the work waits for the first NOTIFY, so that the two do not mix.
const SUBSCRIPTION_PATIENCE: Duration = Duration::from_secs(1);

const TIDYING_PATIENCE: Duration = Duration::from_secs(8);

#[derive(Args)]
pub(crate) struct Plan {
    /// Print each message whole, below its arrow
    #[arg(long, short, conflicts_with = "json")]
    verbose: bool,
    /// After a failure that can pass, go on trying to register as a handset does
    #[arg(long)]
    retry: bool,
    /// Decline a REFER, and do not call its target
    #[arg(long)]
    no_transfer: bool,
    #[command(flatten)]
    who: Who,
    #[command(flatten)]
    options: Options,
}

pub(super) struct Session {
    pub(super) settings: Settings,
    /// What it registers. An emergency call may go without.
    pub(super) identities: Vec<PublicUserIdentity>,
    /// For work that takes calls until it is told to stop, which the end of `--hold` or a signal does.
    pub(super) stop: Option<Rc<Notify>>,
    address: Result<SocketAddr, ue::Failure>,
    plan: Plan,
}

impl Session {
    pub(super) async fn prepare(plan: Plan) -> Result<Self, Failure> {
        let (mut settings, identities) = plan.who.settings(&plan.options)?;
        let address = match plan.options.network().await {
            Ok(network) => {
                let [address] = network.addresses[..] else {
                    return Err(usage("one UE takes one --bind"));
                };
                plan.options.apply(&network, &mut settings);
                Ok(address)
            }
            // It is reported as every other failure at run time is.
            Err(Failure::Ue(failure)) => Err(failure),
            Err(other) => return Err(other),
        };
        (settings.retries, settings.follows_transfers) = (plan.retry, !plan.no_transfer);
        Ok(Self { settings, identities, stop: None, address, plan })
    }

    pub(super) fn hold(&self) -> Option<Duration> {
        self.plan.options.hold
    }

    pub(super) fn check_address(&self, flag: &str, address: Option<&str>) -> Result<(), Failure> {
        match address.map(|address| self.settings.identities.uri_of(address)) {
            Some(None) => Err(usage(format!(
                "{flag}: expected a SIP or tel URI, a number with its +, or a user of the domain"
            ))),
            _ => Ok(()),
        }
    }

    pub(super) async fn run(
        self,
        step: Step,
        work: impl AsyncFnOnce(&Phone, &Report) -> Result<(), ue::Failure>,
    ) -> Result<(), Failure> {
        let mut interrupts = Interrupts::listen()?;
        let report = Report::new(self.plan.options.json, self.plan.verbose);
        let verdict = match self
            .address
            .clone()
            .and_then(|address| Access::at(address).phone(self.settings.clone()))
        {
            Ok(phone) => {
                report.follow(&phone);
                let verdict = self.stay(&phone, step, work(&phone, &report), &mut interrupts).await;
                let left = self.leave(&phone, verdict.is_ok(), &report, &mut interrupts).await;
                verdict.and(left)
            }
            Err(failure) => Err(failure),
        };
        report.finish(&verdict);
        Ok(verdict?)
    }

    async fn stay(
        &self,
        phone: &Phone,
        step: Step,
        work: impl Future<Output = Result<(), ue::Failure>>,
        interrupts: &mut Interrupts,
    ) -> Result<(), ue::Failure> {
        tokio::select! {
            registered = self.register(phone) => registered?,
            () = interrupts.next() => return Err(interrupted(Step::Registration)),
        }
        let (start, mut work, mut watch) =
            (tokio::time::Instant::now(), pin!(work), pin!(self.watch(phone)));
        let mut hold = pin!(tokio::time::sleep_until(start + self.hold().unwrap_or_default()));
        let mut stop = self.stop.as_ref();
        loop {
            tokio::select! {
                biased;
                failure = &mut watch => return Err(failure),
                done = &mut work => break done?,
                () = &mut hold, if stop.is_some() && self.hold().is_some() => {}
                () = interrupts.next() => if stop.is_none() { return Err(interrupted(step)) },
            }
            stop.take().inspect(|stop| stop.notify_one());
        }
        tokio::select! {
            biased;
            failure = watch => Err(failure),
            () = std::future::ready(()), if self.stop.is_some() => Ok(()),
            () = hold => Ok(()),
            () = interrupts.next() => Ok(()),
        }
    }

    async fn register(&self, phone: &Phone) -> Result<(), ue::Failure> {
        for identity in &self.identities {
            while let Err(failure) = phone.register_as(identity.clone()).await {
                if !phone.with(|ue, _| ue.identities().contains(identity)) {
                    return Err(failure);
                }
            }
        }
        if self.settings.subscribes && !self.settings.is_emergency && !self.identities.is_empty() {
            let is_settled = |event: &Event| match event {
                Event::Setback(failure) => failure.step == Step::Subscription,
                other => matches!(other, Event::Notified(_) | Event::Incoming { .. }),
            };
            let settled = phone.peek(is_settled);
            let _ = tokio::time::timeout(SUBSCRIPTION_PATIENCE, settled).await;
        }
        Ok(())
    }

    /// Turns callers away, until a registration is lost for good.
    async fn watch(&self, phone: &Phone) -> ue::Failure {
        loop {
            let select = |event: &Event| match event {
                Event::NotRegistered { failure, retry_in: None, .. } => Some(Err(failure.clone())),
                Event::Incoming { call, .. } if self.stop.is_none() => Some(Ok(*call)),
                _ => None,
            };
            match phone.until(select).await {
                Ok(call) => phone.reject(call, StatusCode::BUSY_HERE),
                Err(failure) => return failure,
            }
        }
    }

    /// A registration that is being made anew is waited for, since its outcome is part of ours.
    async fn leave(
        &self,
        phone: &Phone,
        has_succeeded: bool,
        report: &Report,
        interrupts: &mut Interrupts,
    ) -> Result<(), ue::Failure> {
        let leave = async {
            phone.hang_up_all().await;
            let lapsed = phone.with(|ue, _| {
                let is_bound =
                    |identity: &_| ue.registrations().iter().any(|own| own.identity == *identity);
                ue.identities().into_iter().find(|identity| !is_bound(identity))
            });
            let renewed = match lapsed {
                Some(_) if !has_succeeded => return Ok(()),
                Some(identity) => phone.register_as(identity).await.map(drop),
                None => Ok(()),
            };
            match self.hold() {
                _ if self.plan.options.keep || self.settings.is_emergency => renewed,
                Some(_) => renewed.and(phone.deregister().await),
                // Nobody has asked for it, so it only tidies up.
                None => {
                    let silence =
                        |_| ue::Failure::new(Step::Deregistration, "no answer has come in time");
                    let left = tokio::time::timeout(TIDYING_PATIENCE, phone.deregister()).await;
                    left.map_err(silence).flatten().unwrap_or_else(|failure| report.warn(&failure));
                    renewed
                }
            }
        };
        tokio::select! {
            left = leave => left,
            () = interrupts.next() => Err(interrupted(Step::Deregistration)),
        }
    }
}

fn interrupted(step: Step) -> ue::Failure {
    ue::Failure::new(step, "a signal has interrupted it")
}
