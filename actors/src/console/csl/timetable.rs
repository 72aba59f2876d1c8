//! When an entry of the schedule is due. It has no clock of its own.

use std::fmt;
use std::time::Duration;

use downey_runtime::Timestamp;
use jiff::civil::Time;
use jiff::tz::TimeZone;

use crate::console::report::calendar;

pub const DAYS: &[&str] = &["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"];
pub const EVERY_DAY: u8 = 0x7F;
const UNITS: [(char, u64); 4] = [('D', 86_400), ('H', 3600), ('M', 60), ('S', 1)];
const LONGEST_SECONDS: u64 = 3650 * 86_400;

/// How an entry repeats.
#[derive(Debug, Clone, PartialEq, bincode::Encode, bincode::Decode)]
pub enum Repeat {
    Never,
    Every {
        seconds: u64,
    },
    /// Bit 0 of `days` is Monday.
    Daily {
        hour: i8,
        minute: i8,
        second: i8,
        days: u8,
        zone: String,
    },
}

impl Repeat {
    /// The first time after `now`, for an entry that was last due at `due`.
    pub fn next(&self, due: Timestamp, now: Timestamp) -> Option<Timestamp> {
        match self {
            Self::Never => None,
            Self::Every { seconds } => {
                let periods = now.since(due).as_secs() / seconds + 1;
                Some(due.plus(Duration::from_secs(periods * seconds)))
            }
            Self::Daily { hour, minute, second, days, zone } => {
                let zone = TimeZone::get(zone).unwrap_or(TimeZone::UTC);
                let (now, time) = (calendar(now), Time::new(*hour, *minute, *second, 0).ok()?);
                let today = now.to_zoned_datetime(zone.clone()).date();
                let dates = std::iter::successors(Some(today), |date| date.tomorrow().ok()).take(9);
                dates
                    .filter(|date| days >> date.weekday().to_monday_zero_offset() & 1 == 1)
                    .filter_map(|date| zone.to_timestamp(date.to_datetime(time)).ok())
                    .find(|time| *time > now)
                    .and_then(stored)
            }
        }
    }
}

impl fmt::Display for Repeat {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Never => formatter.write_str("once"),
            Self::Every { seconds } => {
                let mut units = UNITS.into_iter();
                let (letter, unit) = units.find(|it| seconds % it.1 == 0).unwrap_or(('S', 1));
                write!(formatter, "every {}{letter}", seconds / unit)
            }
            Self::Daily { hour, minute, second, days, zone } => {
                let named = DAYS.iter().enumerate().filter(|(bit, _)| days >> bit & 1 == 1);
                let named: Vec<_> = named.map(|(_, day)| *day).collect();
                let days = if *days == EVERY_DAY { "daily".into() } else { named.join(",") };
                write!(formatter, "{days} {hour:02}:{minute:02}:{second:02} {zone}")
            }
        }
    }
}

fn stored(time: jiff::Timestamp) -> Option<Timestamp> {
    time.as_microsecond().try_into().ok().map(Timestamp)
}

/// Reads a length of time such as `90S`, `5M`, `2H` or `7D`, of a second to ten years.
pub fn span(text: &str) -> Option<Duration> {
    let seconds = UNITS.into_iter().find_map(|(letter, unit)| {
        text.strip_suffix(letter)?.parse::<u64>().ok()?.checked_mul(unit)
    });
    seconds.filter(|seconds| (1..=LONGEST_SECONDS).contains(seconds)).map(Duration::from_secs)
}

/// Reads an RFC 3339 time.
pub fn moment(text: &str) -> Option<Timestamp> {
    text.parse().ok().and_then(stored)
}

/// Reads `hh:mm` or `hh:mm:ss`.
pub fn time_of_day(text: &str) -> Option<Time> {
    let parts = text.split(':').map(|part| part.parse().ok()).collect::<Option<Vec<i8>>>()?;
    match parts[..] {
        [hour, minute] => Time::new(hour, minute, 0, 0).ok(),
        [hour, minute, second] => Time::new(hour, minute, second, 0).ok(),
        _ => None,
    }
}
