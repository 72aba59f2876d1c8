//! The commands of the hot standby and the remote site.

use std::time::Duration;

use downey_wire::http::Role;
use downey_xrf::{Intervals, Order, Partner, Phase, Standby};

use crate::console::call::{Call, Outcome};
use crate::console::mistake::Mistake;
use crate::console::report::{Fields, Report, rc, refusal};

fn refuse(text: impl Into<String>) -> Outcome {
    Ok(refusal(rc::WRONG_STATE, text.into()))
}

fn refuse_because(why: &str) -> Outcome {
    refuse(format!("XRF021 {why}. Nothing was changed. See /DISPLAY HSB."))
}

fn no_standby() -> Outcome {
    refuse("XRF021 this system runs alone. Set xrf.witness to make it one of a pair.")
}

fn standby(call: &Call) -> Option<&Standby> {
    call.hub.presence.standby().filter(|standby| !standby.is_retired())
}

fn answer(call: &Call, outcome: Result<String, String>) -> Outcome {
    let mut report = Report::new(call, "System");
    match outcome {
        Ok(text) => report.note(text),
        Err(text) => return refuse(text),
    }
    report.finish()
}

pub async fn switch(call: &Call) -> Outcome {
    let Some(standby) = standby(call) else { return no_standby() };
    let (hub, force) = (&call.hub, call.has("FORCE"));
    let outcome = match (hub.presence.role(), force) {
        (Role::Active, _) if !standby.view().protected => {
            return refuse_because("no alternate is in sync");
        }
        (Role::Active, true) => standby.order(Order::HandOver).await,
        (Role::Active, false) if hub.presence.takes_input() => {
            hub.hand_over(standby, Order::HandOver).await
        }
        (Role::Active, false) => return refuse_because("this system is already ending its work"),
        (_, true) => standby.order(Order::TakeOver).await,
        (_, false) => {
            return refuse_because(
                "a planned switch is entered on the active; here it needs FORCE",
            );
        }
    };
    answer(call, outcome)
}

pub async fn stop_backup(call: &Call) -> Outcome {
    let Some(standby) = standby(call) else { return no_standby() };
    answer(call, standby.order(Order::StopAlternate).await)
}

pub async fn remote_takeover(call: &Call) -> Outcome {
    let Some(standby) = standby(call) else { return no_standby() };
    let has_tracker =
        standby.view().tracker.is_some_and(|tracker| tracker.phase == Phase::Tracking);
    let outcome = match call.has("UNPLAN") {
        true => standby.order(Order::Promote).await,
        false if !call.hub.presence.takes_input() => {
            return refuse_because("a planned remote takeover is entered on the active");
        }
        false if !has_tracker => return refuse_because("no tracker has caught up"),
        false => call.hub.hand_over(standby, Order::HandToTracker).await,
    };
    answer(call, outcome)
}

pub async fn unlock_system(call: &Call) -> Outcome {
    let why = "each system has its own disk, so nothing is held back after a takeover";
    answer(call, Ok(format!("/UNLOCK SYSTEM has no effect: {why}.")))
}

/// Starts or stops surveillance if `watching` is given, and takes any new times.
pub async fn change_surveillance(call: &Call, watching: Option<bool>) -> Outcome {
    let Some(standby) = standby(call) else { return no_standby() };
    if watching.is_none() && !call.has("INTERVAL") && !call.has("TIMEOUT") {
        return Err(Mistake::not_among(&call.parsed.end, &["INTERVAL", "TIMEOUT"]).into());
    }
    let old = standby.intervals();
    let new = Intervals {
        interval: time_after(call, "INTERVAL")?.unwrap_or(old.interval),
        timeout: time_after(call, "TIMEOUT")?.unwrap_or(old.timeout),
        watching: watching.unwrap_or(old.watching),
    };
    if !standby.set_intervals(new) {
        return refuse_because(
            "the interval must be 10MS or more, and the timeout from three intervals to an hour",
        );
    }
    answer(call, Ok(surveillance_line(new)))
}

fn time_after(call: &Call, keyword: &str) -> Result<Option<Duration>, Mistake> {
    let Some(word) = call.values(keyword).first() else { return Ok(None) };
    let time = match word.text.strip_suffix("MS") {
        Some(count) => count.parse().map(Duration::from_millis),
        None => word.text.strip_suffix('S').unwrap_or(&word.text).parse().map(Duration::from_secs),
    };
    time.map(Some).map_err(|_| Mistake::new(word, "Expected seconds, or a time such as 250MS."))
}

fn surveillance_line(intervals: Intervals) -> String {
    let Intervals { interval, timeout, watching } = intervals;
    let (interval, timeout) = (interval.as_millis(), timeout.as_millis());
    let state = if watching { "ACTIVE" } else { "STOPPED" };
    format!("SURVEILLANCE {state}  INTERVAL {interval}MS  TIMEOUT {timeout}MS")
}

fn phase_text(phase: Phase) -> &'static str {
    match phase {
        Phase::Unlinked => "NOT LINKED",
        Phase::Copying => "COPYING",
        Phase::CatchingUp => "SYNCHRONIZATION",
        Phase::Tracking => "TRACKING IN PROGRESS",
        Phase::AwaitingOperator => "TAKEOVER REQUESTED",
    }
}

fn partner_fields(role: &str, partner: &Partner) -> Fields {
    let lag = |value: u64| partner.is_linked().then_some(value).into();
    vec![
        ("Role", role.into()),
        ("Phase", phase_text(partner.phase).into()),
        ("Http", partner.member.addresses.get("http").cloned().into()),
        ("LagRecords", lag(partner.lag.records)),
        ("LagMs", lag(partner.lag.time.as_millis() as u64)),
    ]
}

pub fn display(call: &Call) -> Outcome {
    let (settings, mut report) = (&call.hub.settings, Report::new(call, "System"));
    let Some(standby) = standby(call) else {
        report
            .add(settings.system.id, vec![("Role", "ACTIVE".into()), ("Protected", false.into())]);
        report.line(format!("{} runs alone, with no standby.", settings.system.id));
        return report.finish();
    };
    let (view, intervals) = (standby.view(), standby.intervals());
    let role = match view.role {
        downey_xrf::Role::Starting => "STARTING",
        downey_xrf::Role::Active => "ACTIVE",
        downey_xrf::Role::Alternate => "BACKUP",
        downey_xrf::Role::Tracker => "TRACKER",
    };
    report.add(
        settings.system.id,
        vec![
            ("Role", role.into()),
            ("Protected", view.protected.into()),
            ("Epoch", view.epoch.into()),
            ("Auto", settings.xrf.auto.into()),
            ("Surveillance", intervals.watching.into()),
            ("IntervalMs", (intervals.interval.as_millis() as u64).into()),
            ("TimeoutMs", (intervals.timeout.as_millis() as u64).into()),
            ("MissingPgm", view.missing_programs.clone().into()),
            ("Trouble", view.trouble.clone().into()),
        ],
    );
    let protection = if view.protected { "PROTECTED" } else { "NOT PROTECTED" };
    let auto = if settings.xrf.auto { "YES" } else { "NO" };
    report.line(match view.role {
        downey_xrf::Role::Tracker => format!("{:8} {role}", settings.system.id.as_str()),
        _ => format!(
            "{:8} {role:7}  {protection}  EPOCH {}  AUTO={auto}  WITNESS {}",
            settings.system.id.as_str(),
            view.epoch,
            settings.xrf.witness
        ),
    });
    for (role, partner) in
        [("ACTIVE", &view.active), ("BACKUP", &view.alternate), ("TRACKER", &view.tracker)]
    {
        let Some(partner @ Partner { member, phase, lag }) = partner else { continue };
        report.add(&member.name, partner_fields(role, partner));
        let http = member.addresses.get("http").map_or("", String::as_str);
        let mut line = format!("{:8} {role:7}  {}  {http}", member.name, phase_text(*phase));
        if partner.is_linked() {
            line += &format!("  LAG {} RECORDS, {}MS", lag.records, lag.time.as_millis());
        }
        report.line(line);
    }
    report.line(surveillance_line(intervals));
    if !view.missing_programs.is_empty() {
        report.note(format!("XRF010 this system lacks {}.", view.missing_programs.join(", ")));
    }
    view.trouble.into_iter().for_each(|trouble| report.note(trouble));
    report.finish()
}
