//! Access security with IPsec (TS 33.203): the agreement of RFC 3329, the life of each set of
//! security associations, and ESP itself, in the kernel or in user space.

mod agreement;
mod algorithms;
mod backend;
mod fault;
mod kernel;
mod keys;
mod life;
mod set;
mod table;
mod userspace;

pub use agreement::{Mechanisms, Offer, TLS_MECHANISM};
pub use algorithms::Algorithms;
pub use backend::{
    BackendError, BackendKind, BackendOptions, SaBackend, open_backend, open_ue_backend,
};
pub use keys::SessionKeys;
pub use life::Stage;
pub use set::{End, Mode, Pair, Progress, SaSet, Spi};
pub use table::{Challenge, Draft, Found, Ports, SaTable, SetId, SetupError, UeId};
#[cfg(fuzzing)]
pub use userspace::fuzz::fuzz;
