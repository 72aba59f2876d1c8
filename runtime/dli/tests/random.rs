//! Seeded sequences of calls: sensible ones against [`crate::model`], and nonsense against panics.

use downey_config::{Dbd, InsertRule, Organisation};
use downey_dli::{Function, Status};
use downey_runtime::Store;
use fastrand::Rng;

use crate::model::{Ssa, Tree};
use crate::stock;
use crate::support::{self, Program, dbd, now, pcb, psb, segment};

/// Few values, so that keys collide, and among them the extremes.
const BYTES: [u8; 4] = [0x00, b')', 0xFE, 0xFF];
/// The types that each of the two PCBs sees, in order.
const VIEWS: [&[usize]; 2] = [&[0, 1, 2, 3, 4], &[0, 4, 1, 3]];

/// What the model knows of a PCB.
#[derive(Clone, Default)]
struct Pcb {
    /// The node that position is just after; none at the top.
    on: Option<usize>,
    /// The model does not follow position through a failed search, so a GU must come next.
    lost: bool,
    parent: Option<usize>,
    held: Vec<usize>,
}

struct Trial {
    random: Rng,
    program: Program,
    tree: Tree,
    pcbs: [Pcb; 2],
    /// The PCB in use.
    at: usize,
    /// Names the seed and the step in a failure.
    label: String,
}

/// Five types on three levels, whose kinds of key and insert rules vary with the seed.
fn random_dbd(random: &mut Rng) -> Dbd {
    let shape = [("A", None), ("B", Some(0)), ("C", Some(1)), ("D", Some(1)), ("E", Some(0))];
    let segments = shape.map(|(name, parent)| {
        let unique = [Some(true), Some(true), Some(false), None][random.usize(..4)];
        let mut segment = segment(name, parent, unique, &[("K", 1), ("V", 1), ("SERIAL", 2)]);
        segment.insert_rule =
            [InsertRule::First, InsertRule::Last, InsertRule::Here][random.usize(..3)];
        segment
    });
    dbd("RANDOM", Organisation::Hdam, segments.into())
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let dbd = random_dbd(&mut random);
        let psb = psb(vec![pcb("ALL", &dbd, "AP", ""), pcb("SOME", &dbd, "AP", "A E B D")]);
        let program = Program::new(&Store::in_memory(), std::slice::from_ref(&dbd), &psb);
        let tree = Tree::new(dbd);
        Self { random, program, tree, pcbs: Default::default(), at: 0, label: String::new() }
    }

    fn byte(&mut self) -> u8 {
        BYTES[self.random.usize(..BYTES.len())]
    }

    fn data(&mut self) -> Vec<u8> {
        vec![self.byte(), self.byte(), self.random.u8(..), self.random.u8(..)]
    }

    /// An SSA for each level down to a random type.
    fn ssas(&mut self) -> Vec<Ssa> {
        let mut kind = self.random.choice(VIEWS[self.at]).copied();
        let keyed = self.random.u8(..4) == 0;
        let mut ssas = Vec::new();
        while let Some(at) = kind {
            kind = self.tree.dbd.segments[at].parent;
            let mut groups = vec![Vec::new(); [0, 0, 0, 1, 1, 2][self.random.usize(..6)]];
            for group in &mut groups {
                for _ in 0..self.random.usize(1..=2) {
                    let operator = self.random.choice(["EQ", "NE", "GT", "GE", "LT", "LE"]);
                    group.push((self.random.usize(..3) / 2, operator.unwrap(), vec![self.byte()]));
                }
            }
            if keyed {
                groups = vec![vec![(0, "EQ", vec![self.byte()])]];
            }
            let last = kind.is_some() && self.random.u8(..6) == 0;
            ssas.insert(0, Ssa { kind: at, groups, last, path: self.random.u8(..5) == 0 });
        }
        ssas
    }

    fn call(&mut self, function: Function, ssas: &[Ssa], data: &[u8]) -> Status {
        let encode = |ssa: &Ssa| {
            let segment = &self.tree.dbd.segments[ssa.kind];
            let mut bytes = segment.name.padded().to_vec();
            let code = |wanted: bool, code: u8| if wanted { code } else { b'-' };
            bytes.extend([b'*', code(ssa.last, b'L'), code(ssa.path, b'D')]);
            for (at, group) in ssa.groups.iter().enumerate() {
                let mut connector = if at == 0 { b'(' } else { b'|' };
                for (field, operator, value) in group {
                    bytes.push(std::mem::replace(&mut connector, b'&'));
                    bytes.extend(segment.fields[*field].name.padded());
                    bytes.extend(operator.as_bytes().iter().chain(value));
                }
            }
            bytes.push(if ssa.groups.is_empty() { b' ' } else { b')' });
            bytes
        };
        let ssas: Vec<Vec<u8>> = ssas.iter().map(encode).collect();
        let ssas: Vec<&[u8]> = ssas.iter().map(Vec::as_slice).collect();
        let Program { schedule, unit, area, .. } = &mut self.program;
        *area = data.to_vec();
        now(schedule.call(unit, self.at, function, &ssas, area)).unwrap()
    }

    fn get(&mut self, function: Function) {
        let ssas = if self.random.u8(..3) == 0 { Vec::new() } else { self.ssas() };
        let status = self.call(function, &ssas, &[]);
        let (tree, pcb, label) = (&self.tree, &mut self.pcbs[self.at], &self.label);
        let unique = matches!(function, Function::Gu | Function::Ghu);
        let within = matches!(function, Function::Gnp | Function::Ghnp);
        pcb.held.clear();
        let too_high = |parent| (1..=tree.path(parent).len()).contains(&ssas.len());
        if within && pcb.parent.is_none_or(too_high) {
            return assert_eq!(status, Status::GP, "{label}");
        }
        let listing = tree.listing(VIEWS[self.at]);
        let on = listing.iter().position(|&node| !unique && Some(node) == pcb.on);
        let found = listing[on.map_or(0, |on| on + 1)..].iter().copied().find(|&node| {
            let fixed = pcb.parent.filter(|_| within).map_or(Vec::new(), |node| tree.path(node));
            !tree.nodes[node].deleted
                && tree.path(node).starts_with(&fixed)
                && (ssas.is_empty() || tree.satisfies(node, &ssas))
        });
        // GNP does not move the levels down to its parent, so L means nothing on them.
        let fixed = pcb.parent.filter(|_| within).map_or(0, |node| tree.path(node).len());
        if ssas.iter().take(fixed).any(|ssa| ssa.last) {
            return *pcb = Pcb { lost: true, ..Pcb::default() };
        }
        let Some(node) = found else {
            let at_end = status == Status::GB && !unique && !within;
            assert!(status == Status::GE || at_end, "{label}: {status}");
            return *pcb = Pcb { lost: !at_end, ..Pcb::default() };
        };
        assert!(status.is_success(), "{label}: {status}");
        let mut returned = tree.path(node);
        let mut marks = ssas.iter().map(|ssa| ssa.path);
        returned.retain(|&above| marks.next() == Some(true) || above == node);
        let data: Vec<u8> = returned.iter().flat_map(|&at| tree.nodes[at].data.clone()).collect();
        assert_eq!(self.program.area, data, "{label}");
        let feedback = self.program.schedule.feedback(self.at);
        assert_eq!(feedback.key(), tree.concatenated_key(node), "{label}");
        assert_eq!(usize::from(feedback.level()), tree.path(node).len(), "{label}");
        let parent = if within { pcb.parent } else { Some(node) };
        returned.retain(|_| function.holds());
        *pcb = Pcb { on: Some(node), lost: false, parent, held: returned };
    }

    fn insert(&mut self) {
        let (mut ssas, data) = (self.ssas(), self.data());
        ssas.iter_mut().for_each(|ssa| ssa.path = false);
        let kind = ssas.pop().unwrap().kind;
        let mut listing = self.tree.listing(VIEWS[self.at]).into_iter();
        let parent = listing.find(|&node| self.tree.satisfies(node, &ssas));
        // A search that tries other parents first loses the current twin, and the model cannot
        // tell when it does.
        let direct = ssas.len() < 2;
        let here = self.tree.dbd.segments[kind].insert_rule == InsertRule::Here;
        if here && !direct && self.pcbs[self.at].on.is_some() {
            return self.insert_under_current(kind, &data);
        }
        let orphan = parent.is_none() && !ssas.is_empty();
        ssas.push(Ssa { kind, groups: Vec::new(), last: false, path: false });
        let status = self.call(Function::Isrt, &ssas, &data);
        if orphan {
            assert_eq!(status, Status::GE, "{}", self.label);
            return self.pcbs[self.at] = Pcb { lost: true, ..Pcb::default() };
        }
        self.check_insert(status, parent, kind, &data);
    }

    /// Inserts with no SSAs for the parents, if position is on a segment of the parent's type.
    fn insert_under_current(&mut self, kind: usize, data: &[u8]) {
        let current = self.pcbs[self.at].on.map_or(Vec::new(), |on| self.tree.path(on));
        let parent_kind = self.tree.dbd.segments[kind].parent;
        let is_parent = |&node: &usize| Some(self.tree.nodes[node].kind) == parent_kind;
        let Some(parent) = current.into_iter().find(is_parent) else { return };
        let ssa = Ssa { kind, groups: Vec::new(), last: false, path: false };
        let status = self.call(Function::Isrt, &[ssa], data);
        if self.tree.nodes[parent].deleted {
            assert_eq!(status, Status::GD, "{}", self.label);
            return self.pcbs[self.at] = Pcb { lost: true, ..Pcb::default() };
        }
        self.check_insert(status, Some(parent), kind, data);
    }

    fn check_insert(&mut self, status: Status, parent: Option<usize>, kind: usize, data: &[u8]) {
        let (tree, pcb) = (&mut self.tree, &mut self.pcbs[self.at]);
        let current = pcb.on.map_or(Vec::new(), |on| tree.path(on));
        let Ok(node) = tree.insert(parent, kind, data, &current) else {
            assert_eq!(status, Status::II, "{}", self.label);
            return *pcb = Pcb { lost: true, ..Pcb::default() };
        };
        assert_eq!(status, Status::OK, "{}", self.label);
        // Whether parentage outlasts the search for the parent is left to the scripts.
        *pcb = Pcb { on: Some(node), ..Pcb::default() };
        // Nor does the model know on which side of a deleted twin the new one lies.
        let other = &mut self.pcbs[1 - self.at];
        other.lost |= other.on.is_some_and(|on| tree.nodes[on].deleted);
    }

    fn update(&mut self, function: Function) {
        let held = self.pcbs[self.at].held.clone();
        let mut segments: Vec<Vec<u8>> = held.iter().map(|_| self.data()).collect();
        for (&node, segment) in held.iter().zip(&mut segments) {
            segment[0] = self.tree.nodes[node].data[0];
        }
        let status = self.call(function, &[], &segments.concat());
        if held.last().is_none_or(|&node| self.tree.nodes[node].deleted) {
            return assert_eq!(status, Status::DJ, "{}", self.label);
        }
        assert_eq!(status, Status::OK, "{}", self.label);
        if function == Function::Repl {
            return held
                .iter()
                .zip(segments)
                .for_each(|(&at, data)| self.tree.nodes[at].data = data);
        }
        self.tree.delete(held[0]);
        for pcb in &mut self.pcbs {
            pcb.parent = pcb.parent.filter(|&parent| !self.tree.nodes[parent].deleted);
        }
    }

    fn step(&mut self) {
        use Function::*;
        if self.random.u8(..5) == 0 {
            self.at = 1 - self.at;
        }
        let pcb = &self.pcbs[self.at];
        let function = self.random.choice([Gu, Ghu, Gn, Gn, Ghn, Ghn, Gnp, Ghnp, Repl]).unwrap();
        match self.random.u8(..40) {
            _ if pcb.lost => self.get(Ghu),
            0 => self.update(Dlet),
            1..=8 => self.insert(),
            9..=12 => {
                let (kind, data) = (*self.random.choice(VIEWS[self.at]).unwrap(), self.data());
                self.insert_under_current(kind, &data);
            }
            _ if function == Repl => self.update(Repl),
            _ if matches!(function, Gnp | Ghnp) && pcb.parent.is_none() => self.get(Gn),
            _ => self.get(function),
        }
    }

    /// Compares the whole database with the model.
    fn audit(&mut self) {
        self.at = 0;
        for node in self.tree.listing(VIEWS[0]) {
            if !self.tree.nodes[node].deleted {
                assert!(self.call(Function::Gn, &[], &[]).is_success(), "{}", self.label);
                assert_eq!(self.program.area, self.tree.nodes[node].data, "{}", self.label);
            }
        }
        assert_eq!(self.call(Function::Gn, &[], &[]), Status::GB, "{}", self.label);
    }
}

#[test]
fn calls_agree_with_a_plain_tree() {
    for seed in 0..60 {
        let mut trial = Trial::new(seed);
        for unit in 0..12 {
            let committed = trial.tree.clone();
            for step in 0..trial.random.usize(..120) {
                trial.label = format!("seed {seed}, unit {unit}, step {step}");
                trial.step();
            }
            if trial.random.u8(..4) == 0 {
                trial.program.back_out();
                trial.tree = committed;
            } else {
                trial.program.commit();
            }
            trial.pcbs = Default::default();
            trial.audit();
        }
    }
}

#[test]
fn any_bytes_give_a_status() {
    use Function::*;
    let samples = "DEPOT(CODE=d2) DEPOT*D AISLE*FP(NUMBER>=a1&ZONE=n|ZONE=s) AISLE*U BIN*C(d2a1b2) \
                   BIN*L SIGN SIGN*V VISIT*QA(DAY<07) ALERT*N NOTE NOTE*O(BODY!=hello) ENTRY";
    let samples: Vec<Vec<u8>> = samples.split_whitespace().map(support::ssa).collect();
    let mut random = Rng::with_seed(7);
    let mut program = stock::program(&Store::in_memory());
    stock::fill(&mut program);
    let mut successes = 0;
    for step in 0..60_000 {
        let mut ssas: Vec<Vec<u8>> =
            (0..random.usize(..4)).map(|_| random.choice(&samples).unwrap().clone()).collect();
        for ssa in &mut ssas {
            let at = random.usize(..ssa.len());
            match random.u8(..12) {
                0 => ssa.truncate(at),
                1 => ssa[at] = random.u8(..),
                2 => ssa.insert(at.max(9).min(ssa.len()), random.u8(b'A'..=b'Z')),
                _ => {}
            }
        }
        let ssas: Vec<&[u8]> = ssas.iter().map(Vec::as_slice).collect();
        let function = random.choice([Gu, Gn, Gnp, Ghu, Ghn, Ghnp, Isrt, Repl, Dlet]).unwrap();
        let Program { schedule, unit, area, .. } = &mut program;
        if random.bool() {
            *area = (0..random.usize(..16)).map(|_| random.u8(..9) % random.u8(1..9)).collect();
        }
        let pcb = if random.bool() { 0 } else { random.usize(..=schedule.pcb_count()) };
        let status = now(schedule.call(unit, pcb, function, &ssas, area)).unwrap();
        assert_ne!(status.meaning(), Status(*b"??").meaning(), "step {step}");
        successes += usize::from(status.is_success());
        if step % 500 == 0 {
            program.back_out();
        }
    }
    assert!(successes > 5_000, "only {successes} calls got past the checks");
}
