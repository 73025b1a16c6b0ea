//! The columns that describe a subscriber, and how each cell is read.
//!
//! No message here quotes a cell: in a file with shifted columns, any cell can be a key.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::quality::RandomState;
use ims_types::Domain;

/// What a cell means.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) enum Column {
    Imsi,
    K,
    Opc,
    Op,
    Amf,
    Sqn,
    User,
    Password,
    Msisdn,
    Ip,
    LineId,
    Identities,
    Shared,
    Separate,
    DisplayName,
    Capabilities,
    OptionalCapabilities,
    Barred,
    Profile,
    Emergency,
}

const NAMES: &[(&str, Column)] = &[
    ("imsi", Column::Imsi),
    ("k", Column::K),
    ("ki", Column::K),
    ("key", Column::K),
    ("opc", Column::Opc),
    ("op", Column::Op),
    ("amf", Column::Amf),
    ("sqn", Column::Sqn),
    ("user", Column::User),
    ("password", Column::Password),
    ("msisdn", Column::Msisdn),
    ("ip", Column::Ip),
    ("line_id", Column::LineId),
    ("identities", Column::Identities),
    ("shared", Column::Shared),
    ("separate", Column::Separate),
    ("display_name", Column::DisplayName),
    ("capabilities", Column::Capabilities),
    ("optional_capabilities", Column::OptionalCapabilities),
    ("barred", Column::Barred),
    ("service_profile", Column::Profile),
    ("emergency", Column::Emergency),
];

impl Column {
    pub(crate) fn named(name: &str) -> Option<Self> {
        NAMES.iter().find(|(known, _)| name.eq_ignore_ascii_case(known)).map(|&(_, column)| column)
    }

    pub(crate) fn names() -> String {
        NAMES.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn name(self) -> &'static str {
        NAMES.iter().find(|(_, column)| *column == self).map_or("", |(name, _)| name)
    }
}

/// The cells of one subscriber that are not empty.
#[derive(Default)]
pub(crate) struct Row<'a> {
    cells: Vec<(Column, &'a str)>,
}

impl<'a> FromIterator<(Column, &'a str)> for Row<'a> {
    fn from_iter<T: IntoIterator<Item = (Column, &'a str)>>(cells: T) -> Self {
        Self { cells: cells.into_iter().filter(|(_, cell)| !cell.is_empty()).collect() }
    }
}

impl<'a> Row<'a> {
    /// Each cell with the name of its column.
    pub(crate) fn columns(&self) -> Vec<(String, String)> {
        self.cells.iter().map(|&(column, cell)| (column.name().into(), cell.into())).collect()
    }

    pub(crate) fn push(&mut self, column: Column, cell: &'a str) {
        self.cells.push((column, cell));
    }

    /// A spreadsheet may give a number decimals. It keeps 15 digits of one, and writes zeros for the rest.
    pub(crate) fn refuse_spreadsheet_damage(&self, domain: &Domain) -> Result<(), String> {
        let has_decimals = |(whole, rest): (&str, &str)| {
            whole.bytes().all(|byte| byte.is_ascii_digit()) && matches!(rest, "0" | "00")
        };
        if self
            .text(Column::Msisdn)
            .and_then(|own| own.split_once(['.', ',']))
            .is_some_and(has_decimals)
        {
            return Err("msisdn ends in decimals: a spreadsheet has formatted it as a number; format the column as text".into());
        }
        // No MCC starts with 1.
        if self.number(Column::Imsi)?.is_some_and(|imsi| {
            imsi.len() == 14 && imsi.starts_with('1') && !is_of_home(&format!("0{imsi}"), domain)
        }) {
            return Err("imsi has only 14 digits: a spreadsheet may have dropped its leading zero; write all 15".into());
        }
        let is_rounded = |digits: &str| {
            let kept = digits.trim_end_matches('0').len();
            digits.len() == 32
                && (12..=15).contains(&kept)
                && !digits.starts_with('0')
                && digits.bytes().all(|byte| byte.is_ascii_digit())
        };
        match [Column::K, Column::Opc, Column::Op]
            .into_iter()
            .find(|&key| self.text(key).is_some_and(is_rounded))
        {
            Some(key) => Err(format!(
                "{} has only zeros after its 15th digit: a spreadsheet has taken it for a number; \
                 export it again with the column formatted as text, or if it is right put 0x before it",
                key.name()
            )),
            None => Ok(()),
        }
    }

    /// It is the same for the same cells in any order, within one process.
    pub(crate) fn fingerprint(&self) -> u64 {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        self.cells.iter().fold(0, |sum, cell| sum ^ HASHER.hash_one(cell))
    }
    pub(crate) fn text(&self, column: Column) -> Option<&'a str> {
        self.cells.iter().find(|(c, _)| *c == column).map(|&(_, cell)| cell)
    }

    /// A number, without the `'…` or `="…"` that keeps a spreadsheet's hands off it.
    pub(crate) fn number(&self, column: Column) -> Result<Option<&'a str>, String> {
        let Some(cell) = self.text(column) else { return Ok(None) };
        let number = cell.trim_start_matches(['\'', '=']).trim_matches('"');
        let has_exponent = |(mantissa, exponent): (&str, &str)| {
            exponent.starts_with('+') || mantissa.contains(['.', ','])
        };
        if number.starts_with(|c: char| c.is_ascii_digit())
            && memchr::memchr3(b'+', b'.', b',', number.as_bytes()).is_some()
            && number.rsplit_once(['E', 'e']).is_some_and(has_exponent)
        {
            return Err(format!(
                "{} is in scientific notation: a spreadsheet has dropped its digits; \
                 export it again with the column formatted as text",
                column.name()
            ));
        }
        Ok(Some(number))
    }

    /// A list of whole numbers.
    pub(crate) fn numbers(&self, column: Column) -> Result<Vec<u32>, String> {
        let items = self
            .text(column)
            .unwrap_or_default()
            .split([' ', ',', ';'])
            .filter(|item| !item.is_empty());
        items
            .map(|item| {
                item.parse().map_err(|_| {
                    format!("{} must be whole numbers, separated by spaces", column.name())
                })
            })
            .collect()
    }

    pub(crate) fn key(&self, column: Column) -> Result<Option<[u8; 16]>, String> {
        let Some(digits) = self.hex_digits(column)? else { return Ok(None) };
        let key = u128::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 32);
        key.map(|key| Some(key.to_be_bytes())).ok_or_else(|| {
            format!(
                "{} has {} hex digits and needs exactly 32; copy it again in full",
                column.name(),
                digits.len()
            )
        })
    }

    /// A hexadecimal number of up to `width` digits.
    pub(crate) fn hex(&self, column: Column, width: usize) -> Result<Option<u64>, String> {
        let read =
            |digits: &str| u64::from_str_radix(digits, 16).ok().filter(|_| digits.len() <= width);
        let too_long = || format!("{} must be at most {width} hex digits", column.name());
        self.hex_digits(column)?.map(|digits| read(digits).ok_or_else(too_long)).transpose()
    }

    /// The IMSI. Zeros that a spreadsheet took are put back only if that gives one of our PLMN.
    pub(crate) fn imsi(
        &self,
        domain: &Domain,
        notes: &mut Vec<&str>,
    ) -> Result<Option<String>, String> {
        let Some(imsi) = self.number(Column::Imsi)? else { return Ok(None) };
        if imsi.len() > 15 || !imsi.bytes().all(|byte| byte.is_ascii_digit()) {
            let is_formatted =
                imsi.contains(['.', ',']) && imsi.starts_with(|c: char| c.is_ascii_digit());
            let cause = if is_formatted {
                ": a spreadsheet has formatted it as a number; format the column as text"
            } else {
                ""
            };
            return Err(format!("imsi must be 15 digits{cause}"));
        }
        let is_ours = |imsi: &str| is_of_home(imsi, domain);
        let padded = (imsi.len() < 15).then(|| format!("{imsi:0>15}"));
        if let Some(padded) = padded.filter(|padded| !is_ours(imsi) && is_ours(padded)) {
            notes.push("imsi had lost its leading zeros, as in a spreadsheet; they were put back");
            return Ok(Some(padded));
        }
        if imsi.len() < 14 {
            return Err(format!(
                "imsi has only {} digits: a spreadsheet may have dropped its leading zeros; write all 15",
                imsi.len()
            ));
        }
        notes.extend(
            (imsi.len() == 14).then_some("imsi has 14 digits, where nearly every one has 15"),
        );
        Ok(Some(imsi.to_owned()))
    }

    fn hex_digits(&self, column: Column) -> Result<Option<&'a str>, String> {
        let Some(number) = self.number(column)? else { return Ok(None) };
        let digits = number.strip_prefix("0x").or(number.strip_prefix("0X")).unwrap_or(number);
        // Without a branch for each, since the digits of a key are random.
        if !digits.bytes().fold(true, |all, byte| all & byte.is_ascii_hexdigit()) {
            return Err(format!("{} may hold only the hex digits 0-9 and a-f", column.name()));
        }
        Ok(Some(digits))
    }
}

fn is_of_home(imsi: &str, domain: &Domain) -> bool {
    domain.plmn().is_some_and(|(mcc, mnc)| {
        let starts_with = |mnc| imsi.strip_prefix(mcc).is_some_and(|rest| rest.starts_with(mnc));
        starts_with(mnc) || mnc.strip_prefix('0').is_some_and(starts_with)
    })
}
