//! What the `LIST` commands show.

use downey_config::Name;
use downey_config::wording::joined;
use serde_json::Value;

use crate::image::Scope;
use crate::plan::subject;
use crate::recon::{Listed, Mirror, Recon};
use crate::{Answer, Librarian, Result, blocking, shown};

/// `LIST.LOG` shows this many of the newest archives.
const MAX_ARCHIVES: usize = 1000;

impl Listed {
    pub(crate) fn columns(&self) -> Vec<(&'static str, Value)> {
        vec![
            ("Type", if self.scope.is_copy() { "IMAGE" } else { "CA" }.into()),
            ("Position", self.position.into()),
            ("Time", shown(self.time).into()),
            ("Bytes", self.bytes.into()),
        ]
    }
}

impl Librarian {
    pub(crate) async fn list_recon(
        &self,
        recon: &Recon,
        only_status: bool,
        answer: &mut Answer,
    ) -> Result<()> {
        let (origin, settings) = (self.journal.origin().await?, &self.settings.recovery);
        answer.lines.push(format!(
            "RECON  ORIGIN={origin:016x} GENMAX={} COPIES={}",
            settings.genmax, settings.copies
        ));
        let places = Mirror::places(self.env(), self.journal.site(), &self.settings);
        let serial = recon.serial;
        let files = blocking(self.env(), move |_| {
            Ok(places.map(|(shelf, name)| {
                let status = match Mirror::read(&*shelf, &name) {
                    Ok(found) if found.origin == origin && found.recon.serial >= serial => {
                        "CURRENT"
                    }
                    Ok(_) => "BEHIND",
                    Err(_) => "UNAVAILABLE",
                };
                (format!("{shelf}/{name}"), status)
            }))
        });
        for (file, status) in files.await? {
            answer.lines.push(format!("  {status:11} {file}"));
            answer.rows.push((file, vec![("Type", "RECON".into()), ("Status", status.into())]));
        }
        if !only_status {
            self.list_subsystem(answer);
            self.list_databases(recon, &[], answer);
            self.list_groups(recon, &[], answer);
            self.list_history(recon, &[], answer);
            self.list_log(answer).await?;
        }
        Ok(())
    }

    pub(crate) fn list_subsystem(&self, answer: &mut Answer) {
        let (id, end) = (self.settings.system.id, self.log_end());
        answer.lines.push(format!("SSYS   {id:8} POSITION={end}"));
        answer.rows.push((id.to_string(), vec![("Type", "SSYS".into()), ("Position", end.into())]));
    }

    pub(crate) fn list_databases(&self, recon: &Recon, names: &[Name], answer: &mut Answer) {
        let all: Vec<_> = self.dbds.keys().copied().collect();
        for &name in if names.is_empty() { &all } else { names } {
            let flags = recon.flags(name);
            let words = [
                (flags.prohibited, "NOAUTH"),
                (flags.read_only, "READON"),
                (flags.copy_needed, "IC-NEEDED"),
                (flags.recovery_needed, "RECOV-NEEDED"),
            ];
            let words: Vec<_> = words.iter().filter(|(is_set, _)| *is_set).map(|it| it.1).collect();
            let copies =
                || recon.copies().filter(|it| it.scope.covers(&[name]) && !recon.is_left_out(it));
            let (count, last) =
                (copies().count(), copies().next_back().map(|copy| shown(copy.time)));
            let (words, genmax) =
                (words.join(","), flags.genmax.unwrap_or(self.settings.recovery.genmax));
            let days = flags.period_days.map(|days| format!(" RECOVPD={days}")).unwrap_or_default();
            let newest = last.as_deref().unwrap_or("NONE");
            let line = format!(
                "DB     {name:8} GENMAX={genmax}{days} COPIES={count} NEWEST={newest} {words}"
            );
            answer.lines.push(line.trim_end().into());
            let columns = vec![
                ("Type", "DB".into()),
                ("Flags", words.into()),
                ("GenMax", genmax.into()),
                ("Copies", count.into()),
                ("Time", last.into()),
            ];
            answer.rows.push((name.to_string(), columns));
        }
    }

    pub(crate) fn list_groups(&self, recon: &Recon, names: &[Name], answer: &mut Answer) {
        for (name, group) in
            recon.groups.iter().filter(|(it, _)| names.is_empty() || names.contains(it))
        {
            let (kind, members) = (
                if group.is_inseparable { "RECOVGRP" } else { "DBDSGRP" },
                joined(&group.members, ", "),
            );
            answer.lines.push(format!("{kind} {name} {members}"));
            answer
                .rows
                .push((name.to_string(), vec![("Type", kind.into()), ("Members", members.into())]));
        }
    }

    pub(crate) fn list_history(&self, recon: &Recon, names: &[Name], answer: &mut Answer) {
        let concerns = |databases: &[Name]| {
            names.is_empty()
                || databases.is_empty()
                || databases.iter().any(|it| names.contains(it))
        };
        let mut events = Vec::new();
        for image in &recon.images {
            if matches!(&image.scope, Scope::Databases(has) if !concerns(has)) {
                continue;
            }
            let kind = if image.scope.is_copy() { "IMAGE" } else { "CA" };
            let note = if recon.is_left_out(image) { ", LEFT OUT by a recovery" } else { "" };
            let (time, position, what) =
                (shown(image.time), image.position, image.scope.describe());
            let line = format!("{kind:6} {time} POSITION={position} {what}{note}: {}", image.name);
            events.push((position, line, (image.name.clone(), image.columns())));
        }
        for recovery in recon.recoveries.iter().filter(|it| concerns(&it.databases)) {
            let (time, at, to) = (shown(recovery.time), recovery.resumed_at, recovery.to);
            let what = subject(&recovery.databases);
            let line = format!("RECOV  {time} POSITION={at} recovery of {what} to position {to}");
            let columns = vec![
                ("Type", "RECOV".into()),
                ("Position", at.into()),
                ("Time", time.into()),
                ("To", to.into()),
            ];
            events.push((at, line, (what, columns)));
        }
        events.sort_by_key(|(position, ..)| *position);
        if events.is_empty() {
            answer.lines.push("There is no copy yet.".into());
        }
        for (_, line, row) in events {
            answer.lines.push(line);
            answer.rows.push(row);
        }
    }

    pub(crate) async fn list_log(&self, answer: &mut Answer) -> Result<()> {
        let (archives, floor) = (self.archives().await?, self.journal.floor().await?);
        let older = archives.len().saturating_sub(MAX_ARCHIVES);
        answer.lines.extend((older > 0).then(|| format!("{older} older archives are left out.")));
        let archived = archives[older..].iter().map(|it| {
            let status =
                if floor.is_some_and(|floor| it.last > floor) { "NEEDED" } else { "INACTIVE" };
            ("PRISLD", it.name(), it.first, it.last, status)
        });
        let online = self.journal.online_files().into_iter().map(|it| {
            let ended = if it.needs_archive { "ARC NEEDED" } else { "ARC COMPLT" };
            let status = if it.last.is_none() { "IN USE" } else { ended };
            ("PRIOLD", it.name, it.first, it.last.unwrap_or(self.log_end()), status)
        });
        for (kind, name, first, last, status) in archived.chain(online) {
            answer.lines.push(format!("{kind} {name} FIRST={first} LAST={last} {status}"));
            let columns = vec![
                ("Type", kind.into()),
                ("First", first.into()),
                ("Last", last.into()),
                ("Status", status.into()),
            ];
            answer.rows.push((name, columns));
        }
        Ok(())
    }
}
