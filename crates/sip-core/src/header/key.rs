//! A number for each name that a node often looks for, so that a message finds its line at once.

use super::long_form;

/// Any other name works too, and takes a search.
#[rustfmt::skip]
const NUMBERED: [&str; 79] = [
    "Accept", "Accept-Contact", "Accept-Encoding", "Allow", "Authentication-Info",
    "Authorization", "Call-ID", "Cellular-Network-Info", "Contact", "Content-Encoding",
    "Content-Length", "Content-Type", "CSeq", "Date", "Event", "Expires", "Feature-Caps",
    "Flow-Timer", "From", "Geolocation", "Geolocation-Routing", "History-Info", "In-Reply-To",
    "Max-Forwards", "Min-Expires", "Min-SE", "P-Access-Network-Info", "P-Asserted-Identity",
    "P-Asserted-Service", "P-Associated-URI", "P-Called-Party-ID",
    "P-Charging-Function-Addresses", "P-Charging-Vector", "P-Early-Media",
    "P-Media-Authorization", "P-Preferred-Identity", "P-Preferred-Service", "P-Profile-Key",
    "P-Served-User", "P-Service-Route", "P-User-Database", "P-Visited-Network",
    "P-Visited-Network-ID", "Path", "Priority", "Privacy", "Proxy-Authenticate",
    "Proxy-Authorization", "Proxy-Require", "RAck", "Reason", "Record-Route", "Refer-To",
    "Referred-By", "Reject-Contact", "Relayed-Charge", "Replaces", "Request-Disposition",
    "Require", "Resource-Priority", "Restoration-Info", "Retry-After", "Route", "RSeq",
    "Security-Client", "Security-Server", "Security-Verify", "Service-Interact-Info",
    "Service-Route", "Session-Expires", "Subscription-State", "Supported", "Timestamp", "To",
    "Unsupported", "User-Agent", "Via", "Warning", "WWW-Authenticate",
];

const SLOTS: usize = 512;
/// With this bit, only the two cases of a letter are the same character of a token.
const LOWER: u8 = 0x20;

/// The keys by the hash of their names. One whose slot is taken has the next that is free.
static TABLE: [NameKey; SLOTS] = {
    let (mut table, mut number) = ([NameKey::OTHER; SLOTS], 0);
    while number < NUMBERED.len() {
        let mut slot = slot_of(NUMBERED[number].as_bytes());
        while table[slot].is_exact() {
            slot = (slot + 1) % SLOTS;
        }
        (table[slot], number) = (NameKey(number as u8), number + 1);
    }
    table
};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct NameKey(u8);

impl NameKey {
    /// How many keys there are.
    pub(super) const COUNT: usize = NUMBERED.len() + 1;
    /// That of every name without a number.
    const OTHER: Self = Self(NUMBERED.len() as u8);

    #[inline]
    pub(super) const fn of(name: &[u8]) -> Self {
        let mut slot = slot_of(name);
        loop {
            let key = TABLE[slot];
            if !key.is_exact() || is_same(NUMBERED[key.place()].as_bytes(), name) {
                return key;
            }
            slot = (slot + 1) % SLOTS;
        }
    }

    /// The same, of a name that may be in its compact form.
    #[inline]
    pub(super) fn of_written(name: &[u8]) -> Self {
        let compact = (name.len() == 1).then(|| str::from_utf8(name).ok()).flatten();
        Self::of(compact.map_or(name, |letter| long_form(letter).as_bytes()))
    }

    /// Whether only one name has it.
    #[inline]
    pub(super) const fn is_exact(self) -> bool {
        self.0 != Self::OTHER.0
    }

    #[inline]
    pub(super) const fn place(self) -> usize {
        self.0 as usize
    }

    #[inline]
    pub(super) const fn bit(self) -> u128 {
        1 << self.0
    }
}

#[inline]
const fn slot_of(name: &[u8]) -> usize {
    let [first, .., last] = name else { return 0 };
    let marks = [*first | LOWER, name[name.len() / 2] | LOWER, *last | LOWER, name.len() as u8];
    (u32::from_le_bytes(marks).wrapping_mul(0x9e37_79b9) >> (32 - SLOTS.ilog2())) as usize
}

/// Compares tokens without regard to case, four characters at a time.
#[inline]
const fn is_same(mut a: &[u8], mut b: &[u8]) -> bool {
    #[inline]
    const fn agree(a: &[u8; 4], b: &[u8; 4]) -> bool {
        (u32::from_ne_bytes(*a) ^ u32::from_ne_bytes(*b)) & !u32::from_ne_bytes([LOWER; 4]) == 0
    }
    let mut is_same = match (a, b) {
        _ if a.len() != b.len() => return false,
        ([.., _, _, _, _], _) => {
            matches!((a.last_chunk(), b.last_chunk()), (Some(a), Some(b)) if agree(a, b))
        }
        ([a, b, .., c], [x, y, .., z]) => agree(&[*a, *b, *c, 0], &[*x, *y, *z, 0]),
        ([a, b], [x, y]) => agree(&[*a, *b, 0, 0], &[*x, *y, 0, 0]),
        _ => false,
    };
    while let (Some(ours), Some(theirs)) = (a.split_first_chunk(), b.split_first_chunk()) {
        is_same &= agree(ours.0, theirs.0);
        (a, b) = (ours.1, theirs.1);
    }
    is_same
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_its_number_in_any_case_and_loses_it_with_any_other_change() {
        for (number, name) in NUMBERED.into_iter().enumerate() {
            for spelling in [name.into(), name.to_lowercase(), name.to_uppercase()] {
                assert_eq!(NameKey::of_written(spelling.as_bytes()).place(), number);
            }
            for at in 0..name.len() {
                let mut changed = name.as_bytes().to_vec();
                changed[at] = b'_';
                assert!(!NameKey::of_written(&changed).is_exact(), "{name} at {at}");
            }
        }
    }
}
