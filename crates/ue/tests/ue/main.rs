//! The UE against a scripted network, in virtual time.

mod authentication;
mod calling;
mod emergency;
mod failover;
mod hostile;
mod mechanisms;
mod messages;
mod network;
mod reg_event;
mod registration;
mod requests;
mod ringing;
mod script;
mod sessions;
