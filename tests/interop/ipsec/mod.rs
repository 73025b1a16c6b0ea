//! IMS AKA with IPsec, against a UE whose ESP is scapy's or the Linux kernel's.

pub(crate) mod access;
pub(crate) mod core;
mod esp;
mod handset;
mod kernel;
mod phone;
mod restart;
mod scapy;
