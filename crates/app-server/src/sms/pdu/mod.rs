//! The bytes of SMS: the relay layer of TS 24.011, and inside it the transfer layer of TS 23.040.

mod address;
mod alphabet;
mod relay;
#[cfg(test)]
mod tests;
mod time;
mod transfer;
mod user_data;

pub(super) use self::address::Address;
pub(super) use self::relay::{Cause, FromMobile, ToMobile};
pub(super) use self::transfer::{Deliver, Status, StatusReport, Submit, submit_report};
pub(super) use self::user_data::UserData;

/// What is left of a PDU.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn octet(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn octets(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// An element that begins with its length.
    fn element(&mut self) -> Option<&'a [u8]> {
        let length = self.octet()?;
        self.octets(length.into())
    }
}
