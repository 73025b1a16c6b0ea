//! Call flows against whole nodes, on a simulated network and in virtual time.
//!
//! [`harness::each_network`] runs a flow with all roles in one node and with one role per node,
//! each on a clean network and on ones that lose, repeat and reorder datagrams. After every run
//! the nodes must hold no state. A flow that fails prints all that was sent.

mod harness;

mod advertised;
mod anchoring;
mod application_servers;
mod authentication;
mod bearers;
mod border;
mod breakout;
mod bundles;
mod calls;
mod conformance;
mod deregistration;
mod devices;
mod dialogs;
mod emergency;
mod emergency_registration;
mod failover;
mod forking;
mod formats;
mod gruu;
mod hostile;
mod identity;
mod ipsec;
mod ipsec_life;
mod media;
mod model;
mod neighbours;
mod numbers;
mod operation;
mod overload;
mod preferences;
mod privacy;
mod profiles;
mod psaps;
mod records;
mod reg_event;
mod registration;
mod restart;
mod roaming;
mod simulation;
mod sms;
mod third_party;
mod tls;
mod transport;
mod watching;
mod why;
