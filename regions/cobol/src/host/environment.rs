//! The Language Environment routines. Integers are big-endian, and seconds are COMP-2.

use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::Stop;
use super::calls::halfword;
use super::dates::{self, Condition};
use super::schedule::BAD_ARGUMENTS;
use super::shim::Argument;
use crate::routines::Routine;

const USER_CODE_MASK: i64 = 0xFFF;
/// The abend for a condition that no feedback code takes.
const UNHANDLED: u16 = 4038;
const TEXT_BYTES: usize = 80;
const MAX_DELAY_SECONDS: i64 = 3600;

pub fn call(routine: Routine, arguments: &[Argument], parameters: &str) -> Result<(), Stop> {
    let name = routine.name();
    let needed = match routine {
        Routine::Abend | Routine::AbendWithReason | Routine::OldAbend => {
            let code =
                arguments.first().map_or(UNHANDLED, |it| (it.number() & USER_CODE_MASK) as u16);
            let reason = arguments.get(1).filter(|_| routine == Routine::AbendWithReason);
            let reason =
                reason.map(|it| format!(" with reason {}", it.number())).unwrap_or_default();
            return Err(Stop::Abend(code, format!("called {name}{reason}")));
        }
        Routine::Delay | Routine::Parameters => 1,
        Routine::DayOfWeek | Routine::Utc | Routine::Gmt | Routine::Message => 2,
        _ => 3,
    };
    let Some((arguments, rest)) = arguments.split_at_checked(needed) else {
        return Err(Stop::Abend(BAD_ARGUMENTS, format!("called {name} with too few arguments")));
    };
    let outcome = serve(routine, arguments, parameters);
    match (outcome, rest.first().filter(|feedback| feedback.address() != 0)) {
        (Ok(()), Some(feedback)) => feedback.write_within(&[0; 12]),
        (Err(condition), Some(feedback)) => {
            // Severity 3, the message's number, and "CEE" as programs spell it: in EBCDIC hex.
            let [high, low] = (condition as u16).to_be_bytes();
            feedback.write_within(&[0, 3, high, low, 0x59, 0xC3, 0xC5, 0xC5, 0, 0, 0, 0]);
        }
        (Err(condition), None) => {
            return Err(Stop::Abend(
                UNHANDLED,
                format!("got CEE{}S from {name}", condition as u16),
            ));
        }
        (Ok(()), None) => {}
    }
    Ok(())
}

/// A string that starts with its length.
fn string(argument: &Argument) -> String {
    let bytes = argument.read(2 + halfword(argument.read(2)));
    bytes.iter().skip(2).copied().map(char::from).collect()
}

fn put_text(argument: &Argument, text: &str) {
    let bytes = format!("{text:TEXT_BYTES$.TEXT_BYTES$}");
    argument.write_within(
        &bytes.chars().map(|it| u8::try_from(it).unwrap_or(b'?')).collect::<Vec<_>>(),
    );
}

fn put_integer(argument: &Argument, value: i64) {
    argument.write_within(&(value as i32).to_be_bytes());
}

fn put_time(arguments: &[Argument], time: jiff::civil::DateTime) {
    put_integer(&arguments[0], dates::day_of(time));
    arguments[1].write_within(&dates::seconds_of(time).to_ne_bytes());
}

fn serve(routine: Routine, arguments: &[Argument], parameters: &str) -> Result<(), Condition> {
    let first = &arguments[0];
    match routine {
        Routine::Days | Routine::Seconds => {
            let time =
                dates::parse(&string(first), &string(&arguments[1]), ZonedDateTime::now().year());
            match routine {
                Routine::Days => put_integer(&arguments[2], time.map_or(0, dates::day_of)),
                _ => arguments[2].write_within(&time.map_or(0.0, dates::seconds_of).to_ne_bytes()),
            }
            time?;
        }
        Routine::Date | Routine::DateAndTime => {
            let time = match routine {
                Routine::Date => dates::at_day(first.number()),
                _ => dates::at_seconds(f64::from_ne_bytes(
                    first.read(8).try_into().unwrap_or_default(),
                )),
            };
            let text = time.map(|time| dates::format(time, &string(&arguments[1])));
            put_text(&arguments[2], text.as_deref().unwrap_or_default());
            text?;
        }
        Routine::DayOfWeek => {
            let day = dates::at_day(first.number()).map(|it| it.weekday().to_sunday_one_offset());
            put_integer(&arguments[1], day.unwrap_or(0).into());
            day?;
        }
        Routine::Utc | Routine::Gmt => {
            put_time(arguments, TimeZone::UTC.to_datetime(Timestamp::now()))
        }
        Routine::LocalTime => {
            let now = ZonedDateTime::now().datetime();
            put_time(arguments, now);
            arguments[2].write_within(dates::format(now, "YYYYMMDDHHMISS999").as_bytes());
        }
        Routine::GmtOffset => {
            let seconds = ZonedDateTime::now().offset().seconds();
            put_integer(first, (seconds / 3600).into());
            put_integer(&arguments[1], (seconds.abs() / 60 % 60).into());
            arguments[2].write_within(&f64::from(seconds).to_ne_bytes());
        }
        Routine::Delay => {
            std::thread::sleep(Duration::from_secs(
                first.number().clamp(0, MAX_DELAY_SECONDS) as u64
            ));
        }
        Routine::Parameters => put_text(first, parameters),
        Routine::Message => {
            super::shim::flush();
            println!("{}", string(first));
        }
        _ => unreachable!("{routine:?} is served elsewhere"),
    }
    Ok(())
}
