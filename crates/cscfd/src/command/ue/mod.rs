//! `cscfd ue`: the UE on the command line.

mod answer;
mod call;
mod load;
mod options;
mod report;
mod secrets;
mod session;
mod story;
mod subscriber;
mod tally;

use clap::{Args, Subcommand};
use ue::{Step, Target};

use self::options::Options;
use self::session::{Plan, Session};
pub(super) use self::story::Storyteller;
use super::{Failure, block_on};

#[derive(Subcommand)]
pub(crate) enum UeCommand {
    /// Register, and de-register again
    Register {
        #[command(flatten)]
        plan: Plan,
        /// Make an emergency registration, which is left to expire
        #[arg(long)]
        emergency: bool,
    },
    /// Register, call, and check that audio comes back
    Call(call::Arguments),
    /// Register, and take a call or a message
    Answer(answer::Arguments),
    /// Register, and send a text
    Message {
        #[command(flatten)]
        to: Addressee,
        /// What to say
        #[arg(long, allow_hyphen_values = true)]
        text: String,
        #[command(flatten)]
        plan: Plan,
    },
    /// Register the subscribers of a file at a given rate, and measure
    Load(load::Arguments),
}

#[derive(Args)]
pub(crate) struct Addressee {
    /// A SIP or tel URI, a number with its +, or a user of the domain
    #[arg(long, value_name = "URI")]
    to: String,
    /// The registered identity to prefer [default: the network's default]
    #[arg(long, value_name = "URI")]
    from: Option<String>,
    /// Withhold the identity
    #[arg(long)]
    anonymous: bool,
}

pub(crate) fn ue(command: UeCommand) -> Result<(), Failure> {
    block_on(async {
        match command {
            UeCommand::Register { plan, emergency } => {
                let mut session = Session::prepare(plan).await?;
                session.settings.is_emergency = emergency;
                session.run(Step::Registration, async |_, _| Ok(())).await
            }
            UeCommand::Call(arguments) => call::call(arguments).await,
            UeCommand::Answer(arguments) => answer::answer(arguments).await,
            UeCommand::Message { to, text, plan } => {
                let session = Session::prepare(plan).await?;
                let target = to.target(&session)?;
                session
                    .run(Step::Message, async |phone, _| phone.message(target, &text).await)
                    .await
            }
            UeCommand::Load(arguments) => load::load(arguments).await,
        }
    })
}

impl Addressee {
    fn target(&self, session: &Session) -> Result<Target, Failure> {
        session.check_address("--to", Some(&self.to))?;
        session.check_address("--from", self.from.as_deref())?;
        let mut target = Target::from(&*self.to);
        (target.identity, target.is_private) = (self.from.clone(), self.anonymous);
        Ok(target)
    }
}

fn usage(text: impl Into<String>) -> Failure {
    Failure::Usage(text.into())
}
