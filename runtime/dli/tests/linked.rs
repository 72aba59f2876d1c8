//! Seeded sequences of calls on the databases of [`crate::school`]: sensible ones against plain
//! maps, and nonsense against `verify`.

use std::collections::BTreeMap;

use downey_dli::{Function, Status};
use downey_runtime::Store;
use fastrand::Rng;

use crate::school;
use crate::support::{Program, now, ssa, text};

#[derive(Clone, Default)]
struct Model {
    /// Each pupil's nickname.
    pupils: BTreeMap<String, String>,
    /// Those of deleted pupils who still have a seat.
    remnants: BTreeMap<String, String>,
    /// The marks, by pupil and skill.
    skills: BTreeMap<(String, String), char>,
    /// The grades, by class and pupil.
    seats: BTreeMap<(String, String), char>,
}

impl Model {
    fn step(&mut self, program: &mut Program, random: &mut Rng) {
        let mut pick = |choices: &[&str]| random.choice(choices).unwrap().to_string();
        let (id, class) = (pick(&["p1", "p2", "p3", "p4"]), pick(&["c1", "c2"]));
        let (nick, skill) = (pick(&["amy", "bob", "cyd", "___"]), pick(&["ar", "go"]));
        let mark = random.choice(['a', 'b', 'f']).unwrap();
        let mut expect = |line: String, refusals: &[(bool, Status)]| {
            let status =
                refusals.iter().find(|(applies, _)| *applies).map_or(Status::OK, |it| it.1);
            assert_eq!(program.status(&line), status, "{line}");
            status == Status::OK
        };
        let exists = self.pupils.contains_key(&id);
        let taken = nick != "___" && self.pupils.iter().any(|(who, it)| *it == nick && *who != id);
        let (pupil, absent) = (format!("PUPIL(ID={id})"), (!exists, Status::GE));
        let (seat, ability) = ((class.clone(), id.clone()), (id.clone(), skill.clone()));
        let seated = (self.seats.contains_key(&seat), Status::II);
        match random.u8(..9) {
            0 | 1 => {
                if expect(
                    format!("ISRT PUPIL '{id}{nick}7'"),
                    &[(exists, Status::II), (taken, Status::NI)],
                ) {
                    self.pupils.insert(id, nick);
                }
            }
            2 => {
                if expect(format!("GHU {pupil}"), &[absent])
                    && expect(format!("REPL '{id}{nick}7'"), &[(taken, Status::NI)])
                {
                    self.pupils.insert(id, nick);
                }
            }
            3 => {
                if expect(format!("GHU {pupil}"), &[absent])
                    && expect(format!("DLET '{id}{nick}7'"), &[])
                {
                    self.skills.retain(|(who, _), _| *who != id);
                    self.remnants.extend(self.pupils.remove_entry(&id));
                }
            }
            4 => {
                let known = (self.skills.contains_key(&ability), Status::II);
                if expect(format!("HELPED: ISRT {pupil} SKILL '{skill}{mark}'"), &[absent, known]) {
                    self.skills.insert(ability, mark);
                }
            }
            5 => {
                let line = format!("ROLL: ISRT CLASS(CODE={class}) SITTER '{id}{mark}{id}{nick}7'");
                if expect(line, &[seated, (!exists && taken, Status::NI)]) {
                    self.pupils.entry(id).or_insert(nick);
                    self.seats.insert(seat, mark);
                }
            }
            6 => {
                if expect(
                    format!("DIARY: ISRT {pupil} LESSON '{class}{mark}{class}..'"),
                    &[absent, seated],
                ) {
                    self.seats.insert(seat, mark);
                }
            }
            _ => {
                let line = format!("CLASSES: GHU CLASS(CODE={class}) SEAT(WHO={id})");
                if expect(line, &[(!seated.0, Status::GE)])
                    && expect(format!("CLASSES: DLET '{id}.'"), &[])
                {
                    self.seats.remove(&seat);
                }
            }
        }
        self.remnants.retain(|id, _| {
            !self.pupils.contains_key(id) && self.seats.keys().any(|(_, who)| who == id)
        });
    }

    fn audit(&self, program: &mut Program) {
        let data = |id: &String| {
            format!("{id}{}7", self.pupils.get(id).unwrap_or_else(|| &self.remnants[id]))
        };
        let mut check = |pcb: &str, ssa: &str, mut expected: Vec<(String, String)>| {
            expected.sort();
            let mut found = Vec::new();
            let mut status = program.status(&format!("{pcb}: GN {}", ssa.replace('@', "*A")));
            while status.is_success() {
                found.push(text(&program.area));
                status = program.status(&format!("{pcb}: GN {}", ssa.replace('@', "")));
            }
            assert_eq!(found, expected.into_iter().map(|it| it.1).collect::<Vec<_>>(), "{pcb}");
        };
        let named = self.pupils.iter().filter(|(_, nick)| *nick != "___");
        check("BYNICK", "PUPIL@", named.map(|(id, nick)| (nick.clone(), data(id))).collect());
        let skills = || self.skills.keys();
        check(
            "BYSKILL",
            "PUPIL@",
            skills().map(|(id, it)| (format!("{it}{id}"), data(id))).collect(),
        );
        let players = skills().filter(|(_, skill)| skill == "go");
        check(
            "HELPED",
            "PUPIL@(XSKILL=go)",
            players.map(|(id, _)| (id.clone(), data(id))).collect(),
        );
        let passed = self.skills.iter().filter(|(_, mark)| **mark != 'f');
        let passed = passed.map(|((id, it), mark)| (format!("{id}{it}"), format!("{it}{mark}")));
        check("HELPED", "SKILL@(XMARK>=a)", passed.collect());
        let sitters = self.seats.iter().map(|((class, id), grade)| {
            (format!("{class}{id}"), format!("{id}{grade}{}", data(id)))
        });
        check("ROLL", "SITTER@", sitters.collect());
        let lessons = self.seats.iter().filter(|((_, id), _)| self.pupils.contains_key(id));
        let lessons = lessons.map(|((class, id), grade)| {
            (format!("{id}{class}"), format!("{class}{grade}{class}.."))
        });
        check("DIARY", "LESSON@", lessons.collect());
        assert_eq!(school::faults(program), [""; 0]);
    }
}

#[test]
fn indexes_and_relationships_agree_with_plain_maps() {
    for seed in 0..12 {
        println!("seed {seed}");
        let (store, mut random) = (Store::in_memory(), Rng::with_seed(seed));
        let (mut program, mut model) = (school::program(&store), Model::default());
        program.run("CLASSES: ISRT CLASS 'c1..'");
        program.run("CLASSES: ISRT CLASS 'c2..'");
        program.commit();
        let mut committed = model.clone();
        for _ in 0..40 {
            (0..8).for_each(|_| model.step(&mut program, &mut random));
            model.audit(&mut program);
            if random.u8(..4) > 0 {
                program.commit();
                committed = model.clone();
                continue;
            }
            // Start afresh from what the store holds, catalog included.
            drop(program);
            (program, model) = (school::program(&store), committed.clone());
        }
    }
}

#[test]
fn any_bytes_give_a_status_and_leave_the_databases_sound() {
    use Function::*;
    let samples = "PUPIL PUPIL*D PUPIL(XNICK>=amy) PUPIL(XSKILL=ar#XSKILL=go) SKILL SKILL*L(XMARK<c) PUPIL*L \
                   ENTRY KEYS CLASS CLASS*D SEAT USES SITTER SITTER*D SITTER*C(c1p1) ROOM LESSON LESSON*L HOBBY HOBBY*F CLUB MEMBER";
    let samples: Vec<Vec<u8>> = samples.split_whitespace().map(ssa).collect();
    let data =
        ["p1aamy7", "p1ap1bob7", "p2ap2___7", "c1ac1ma", "c2bc2en", "k1xk1ok", "k2xk2okp1x", "r1n"];
    let (mut random, mut program) = (Rng::with_seed(3), school::program(&Store::in_memory()));
    school::fill(&mut program);
    let (mut pcb, mut updates) = (0, 0);
    for step in 0..80_000 {
        let count = random.choice([0, 0, 1, 1, 1, 2]).unwrap();
        let mut ssas: Vec<_> =
            (0..count).map(|_| random.choice(&samples).unwrap().clone()).collect();
        for ssa in &mut ssas {
            let at = random.usize(..ssa.len());
            match random.u8(..16) {
                0 => ssa.truncate(at),
                1 => ssa[at] = random.u8(..),
                _ => {}
            }
        }
        let ssas: Vec<&[u8]> = ssas.iter().map(Vec::as_slice).collect();
        let function =
            random.choice([Gu, Gnp, Ghn, Ghn, Isrt, Isrt, Isrt, Isrt, Repl, Repl, Dlet]).unwrap();
        let Program { schedule, unit, area, .. } = &mut program;
        match (function, area.last_mut()) {
            (Isrt, _) => *area = random.choice(data).unwrap().into(),
            (Repl, Some(last)) => *last = random.u8(b'a'..=b'f'),
            _ => {}
        }
        if step % 16 == 0 {
            pcb = random.usize(2..schedule.pcb_count());
        }
        let status = now(schedule.call(unit, pcb, function, &ssas, area)).unwrap();
        assert_ne!(status.meaning(), Status(*b"??").meaning(), "step {step}");
        updates += usize::from(status.is_success() && !function.is_get());
        if step % 400 == 0 {
            assert_eq!(school::faults(&mut program), [""; 0], "step {step}");
            program.back_out();
        }
    }
    assert!(updates > 1_000, "only {updates} updates got past the checks");
}
