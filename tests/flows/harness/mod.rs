//! The simulated network, and scripted peers that share no SIP code with the nodes.

mod disk;
mod edge;
mod handset;
mod network;
mod operator;
mod pcrf;
mod peer;
mod phone;
mod reginfo;
mod server;
mod wire;

pub(crate) use edge::{BORDER, E_CSCF, Edge, IBCF, sdp};
pub(crate) use handset::{Handset, IPSEC};
pub(crate) use network::*;
pub(crate) use operator::PANICS;
pub(crate) use peer::{Peer, companion};
pub(crate) use phone::Phone;
pub(crate) use reginfo::{attribute, reginfo};
pub(crate) use scripted::{Dialog, Sim, Sip, param, uri_of};
pub(crate) use server::{OTHER_SERVER, SERVER, case, criteria, method, profile};
pub(crate) use wire::Tcp;
