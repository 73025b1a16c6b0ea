//! The user equipment of TS 24.229 clause 5.1.
//!
//! [`Ue`] is a state machine without sockets or a clock: it is given messages and the time, and
//! says what to send. A [`Phone`] runs one on real sockets, with ESP in user space and a test tone.
//!
//! ```no_run
//! use ue::{Access, Credentials, Identities, Settings};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let alice = Identities::of_user("alice", "ims.example.org".parse()?).ok_or("no user name")?;
//! let settings = Settings::new(alice, Credentials::password("secret"), "192.0.2.1:5060".parse()?);
//! let phone = Access::at("192.0.2.7:0".parse()?).phone(settings)?;
//! phone.register().await?;
//! phone.message("bob", "Hello").await?;
//! phone.deregister().await?;
//! # Ok(())
//! # }
//! ```

mod agent;
mod bindings;
mod call;
mod diagnosis;
mod emergency;
mod event;
mod failure;
mod identity;
mod machine;
mod message;
mod phone;
mod registration;
mod settings;
mod subscription;
mod usim;
mod way;

pub use bindings::{Mechanism, RegisteredIdentity, Registration};
pub use call::{CallId, Codec, Stream};
pub use emergency::{Fallback, Location};
pub use event::{Event, Output, Party};
pub use failure::{Answer, Failure, Particulars, Step, printable};
pub use identity::{Identities, Imsi, InvalidImsi, Target};
pub use machine::Ue;
pub use message::MessageId;
pub use phone::{Access, MediaCount, Observation, Phone};
pub use settings::{Credentials, Security, Settings};
pub use usim::{SqnFileError, Usim};
