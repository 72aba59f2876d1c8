//! The supervisor's own loop.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use super::child::Instance;
use super::supervisor::{Event, Path};
use super::{Budget, Child, Fault, Supervisor};
use crate::Env;

const RESTARTS_IN_A_GROUP: usize = 10;
const RESTARTS_OF_GROUPS: usize = 3;
const BUDGET_PERIOD: Duration = Duration::from_secs(5);
/// Keeps an actor that fails as it starts from spinning.
const RESTART_DELAY: Duration = Duration::from_millis(1);

/// Why a tree is no longer running.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ending {
    /// It was told to stop.
    Stopped,
    /// The core failed, or restarts did not help. A new core and tree may.
    Rebuild(Fault),
    /// Nothing but an operator can help.
    Fatal(Fault),
}

/// Groups of actors, in the order in which they start.
pub struct Tree {
    env: Env,
    groups: Vec<Group>,
    /// How many of the groups should be running.
    running: usize,
    supervisor: Supervisor,
    events: mpsc::UnboundedReceiver<Event>,
    group_restarts: Budget,
    instances_started: u64,
}

struct Group {
    name: &'static str,
    is_core: bool,
    members: BTreeMap<String, Member>,
    restarts: Budget,
}

struct Member {
    child: Child,
    instance: Option<(u64, Instance)>,
}

impl Tree {
    /// A tree with no groups yet.
    pub fn new(env: &Env) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        let started = watch::Sender::new(false);
        Self {
            env: env.clone(),
            groups: Vec::new(),
            running: 0,
            supervisor: Supervisor { events: sender, roll: Default::default(), started },
            events,
            group_restarts: Budget::new(RESTARTS_OF_GROUPS, BUDGET_PERIOD),
            instances_started: 0,
        }
    }

    /// Adds the first group, whose actors fail together.
    pub fn core(&mut self, name: &'static str, children: Vec<Child>) {
        assert!(self.groups.is_empty(), "the core is the first group");
        self.group(name, children);
        self.groups[0].is_core = true;
    }

    /// Adds a group whose actors restart singly.
    pub fn group(&mut self, name: &'static str, children: Vec<Child>) {
        let member = |child: Child| (child.name.clone(), Member { child, instance: None });
        self.supervisor.roll.lock().groups.push(name);
        self.groups.push(Group {
            name,
            is_core: false,
            members: children.into_iter().map(member).collect(),
            restarts: Budget::new(RESTARTS_IN_A_GROUP, BUDGET_PERIOD),
        });
    }

    /// The way to this tree once it runs.
    pub fn supervisor(&self) -> Supervisor {
        self.supervisor.clone()
    }

    /// Starts the groups and keeps them running. Every actor has stopped when it returns.
    pub async fn run(mut self) -> Ending {
        let mut flow = self.start_from(0).await;
        loop {
            if let Break(ending) = flow {
                self.stop_from(0).await;
                return self.unseen_fatal_fault().map_or(ending, Ending::Fatal);
            }
            let event = self.events.recv().await.expect("the tree keeps a sender");
            flow = self.handle(event).await;
        }
    }

    /// The actors that a failed disk brings down may report before the log does. Its fault must
    /// still win, or the caller would rebuild the core and so retry a failed sync.
    fn unseen_fatal_fault(&mut self) -> Option<Fault> {
        std::iter::from_fn(|| self.events.try_recv().ok()).find_map(|event| match event {
            Event::Exited { outcome: Err(fault), .. } if fault.fatal => Some(fault),
            _ => None,
        })
    }

    async fn handle(&mut self, event: Event) -> ControlFlow<Ending> {
        match event {
            Event::Add(group, child) => drop(self.add(group, child)),
            Event::Fill(group, children, done) => {
                let starting = children.into_iter().filter_map(|child| self.add(group, child));
                for ready in starting.collect::<Vec<_>>() {
                    if ready.await.is_err() {
                        return Break(self.failure_to_start().await);
                    }
                }
                let _ = done.send(());
            }
            Event::Remove(path) => self.remove(&path).await,
            Event::Kill(path) => return self.failed(&path, Fault::new("it was killed")).await,
            Event::Exited { path, instance, outcome } => {
                let current = self.member(&path).and_then(|(_, member)| member.instance.as_ref());
                match (current.is_some_and(|current| current.0 == instance), outcome) {
                    (_, Err(fault)) if fault.fatal => return Break(Ending::Fatal(fault)),
                    (true, Err(fault)) => return self.failed(&path, fault).await,
                    (true, Ok(())) => self.remove(&path).await,
                    (false, _) => {}
                }
            }
            Event::StopAfterCore(done) => {
                self.stop_from(1).await;
                let _ = done.send(());
            }
            Event::Stop => return Break(Ending::Stopped),
        }
        Continue(())
    }

    fn member(&mut self, (group, name): &Path) -> Option<(usize, &mut Member)> {
        let index = self.groups.iter().position(|candidate| candidate.name == *group)?;
        Some((index, self.groups[index].members.get_mut(name)?))
    }

    fn add(&mut self, group: &'static str, child: Child) -> Option<oneshot::Receiver<()>> {
        let index = self.groups.iter().position(|candidate| candidate.name == group);
        let index = index.expect("children are added to groups that were declared");
        let name = child.name.clone();
        if !self.groups[index].members.contains_key(&name) {
            self.groups[index].members.insert(name.clone(), Member { child, instance: None });
            if index < self.running {
                return Some(self.start(index, &name, Duration::ZERO));
            }
        }
        None
    }

    async fn remove(&mut self, path: &Path) {
        if let Some((index, _)) = self.member(path) {
            let member = self.groups[index].members.remove(&path.1);
            if let Some((_, instance)) = member.and_then(|member| member.instance) {
                instance.stop().await;
            }
            self.supervisor.roll.lock().restarts.remove(path);
        }
    }

    async fn failed(&mut self, path: &Path, fault: Fault) -> ControlFlow<Ending> {
        let Some((index, Some((_, instance)))) =
            self.member(path).map(|(index, member)| (index, member.instance.take()))
        else {
            return Continue(());
        };
        instance.stop().await;
        let fault = Fault::new(format!("{}/{} failed: {fault}", path.0, path.1));
        let (group, now) = (&mut self.groups[index], Instant::now());
        if group.is_core {
            return Break(Ending::Rebuild(fault));
        }
        if group.restarts.spend(now) {
            tracing::warn!("{fault}; restarting it");
            drop(self.start(index, &path.1, RESTART_DELAY));
            return Continue(());
        }
        if !self.group_restarts.spend(now) {
            return Break(Ending::Rebuild(fault));
        }
        tracing::warn!("{fault}; restarting its group and those after it");
        self.stop_from(index).await;
        self.start_from(index).await
    }

    fn start(&mut self, index: usize, name: &str, delay: Duration) -> oneshot::Receiver<()> {
        self.instances_started += 1;
        let (group, number) = (&mut self.groups[index], self.instances_started);
        let (path, events) = ((group.name, name.to_owned()), self.supervisor.events.clone());
        let mut roll = self.supervisor.roll.lock();
        roll.restarts.entry(path.clone()).and_modify(|count| *count += 1).or_insert(0);
        drop(roll);
        let exited = move |outcome| {
            let _ = events.send(Event::Exited { path: path.clone(), instance: number, outcome });
        };
        let member = group.members.get_mut(name).expect("only members are started");
        let (instance, ready) = member.child.start(&self.env, delay, exited);
        member.instance = Some((number, instance));
        ready
    }

    async fn start_from(&mut self, first: usize) -> ControlFlow<Ending> {
        for index in first..self.groups.len() {
            self.groups[index].restarts = Budget::new(RESTARTS_IN_A_GROUP, BUDGET_PERIOD);
            self.running = index + 1;
            let names: Vec<_> = self.groups[index].members.keys().cloned().collect();
            let starting: Vec<_> =
                names.iter().map(|name| self.start(index, name, Duration::ZERO)).collect();
            for ready in starting {
                if ready.await.is_err() {
                    return Break(self.failure_to_start().await);
                }
            }
        }
        self.supervisor.started.send_replace(true);
        Continue(())
    }

    /// Later groups rely on this one, so an actor that cannot be built ends the tree.
    async fn failure_to_start(&mut self) -> Ending {
        loop {
            if let Some(Event::Exited { path, outcome: Err(fault), .. }) = self.events.recv().await
            {
                return match fault.fatal {
                    true => Ending::Fatal(fault),
                    false => Ending::Rebuild(Fault::new(format!("{}/{}: {fault}", path.0, path.1))),
                };
            }
        }
    }

    async fn stop_from(&mut self, first: usize) {
        self.supervisor.started.send_replace(false);
        self.running = self.running.min(first);
        for group in self.groups.iter_mut().skip(first).rev() {
            let instances = group.members.values_mut().filter_map(|member| member.instance.take());
            let stopping: Vec<_> = instances.map(|(_, instance)| instance.stop()).collect();
            for stopped in stopping {
                stopped.await;
            }
            let roll = &self.supervisor.roll;
            let sessions = || -> Vec<_> {
                let roll = roll.lock();
                let own = roll.sessions.iter().filter(|(path, _)| path.0 == group.name);
                own.map(|(_, session)| session.clone()).collect()
            };
            // One may be adopted while the others end.
            while !sessions().is_empty() {
                sessions().iter().for_each(|session| session.abort());
                tokio::task::yield_now().await;
            }
        }
    }
}

/// Actors stop as their instances are dropped. Sessions must not outlive them.
impl Drop for Tree {
    fn drop(&mut self) {
        let sessions: Vec<_> = self.supervisor.roll.lock().sessions.values().cloned().collect();
        sessions.iter().for_each(|session| session.abort());
    }
}
