//! The release binary against peers and test data that others wrote. `tests/interop/run` runs it.

mod baresip;
mod capture;
mod corpus;
mod diameter;
mod disk;
mod dns;
mod edge;
mod guest;
mod ipsec;
mod lab;
mod milenage;
mod operation;
mod redis;
mod reg_event;
mod services;
mod sipp;
mod tls;
mod ue;
