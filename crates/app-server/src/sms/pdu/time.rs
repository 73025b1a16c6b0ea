//! Time stamps and validity periods (TS 23.040 §9.2.3.11, §9.2.3.12).

use std::time::Duration;

use ims_types::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

/// In UTC.
pub(super) fn stamp(time: Timestamp) -> [u8; 7] {
    let at = Offset::UTC.to_datetime(time.to_calendar());
    let fields =
        [(at.year() % 100) as i8, at.month(), at.day(), at.hour(), at.minute(), at.second(), 0];
    fields.map(|field| ((field as u8 % 10) << 4) | (field as u8 / 10))
}

pub(super) fn relative(period: u8) -> Duration {
    let period = u64::from(period);
    Duration::from_secs(
        60 * match period {
            ..=143 => (period + 1) * 5,
            144..=167 => 12 * 60 + (period - 143) * 30,
            168..=196 => (period - 166) * 24 * 60,
            _ => (period - 192) * 7 * 24 * 60,
        },
    )
}

/// `None` if it is no date, or has passed: the phone's clock is then not to be trusted.
pub(super) fn absolute(octets: &[u8], now: Timestamp) -> Option<Duration> {
    const WEST: u8 = 0x08;
    let &[year, month, day, hour, minute, second, zone] = octets else { return None };
    let [year, month, day, hour, minute, second, quarters] =
        [year, month, day, hour, minute, second, zone & !WEST].map(|octet| decimal(octet) as i8);
    let local = DateTime::new(2000 + i16::from(year), month, day, hour, minute, second, 0).ok()?;
    let offset =
        Offset::from_seconds(i32::from(quarters) * if zone & WEST == 0 { 900 } else { -900 })
            .ok()?;
    offset.to_timestamp(local).ok()?.duration_since(now.to_calendar()).try_into().ok()
}

pub(super) fn enhanced(octets: &[u8]) -> Option<Duration> {
    let seconds = match (octets.first()? & 0x87, &octets[1..]) {
        (1, &[period, ..]) => return Some(relative(period)),
        (2, &[seconds, ..]) => seconds.into(),
        (3, &[hours, minutes, seconds, ..]) => [hours, minutes, seconds]
            .into_iter()
            .fold(0, |sum, octet| 60 * sum + u64::from(decimal(octet))),
        _ => 0,
    };
    (seconds > 0).then(|| Duration::from_secs(seconds))
}

/// Two digits, the first in the low half.
fn decimal(octet: u8) -> u8 {
    (octet & 0xf) * 10 + (octet >> 4)
}
