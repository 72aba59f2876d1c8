//! The tree: order, restarts, budgets and sessions.

use std::future::pending;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use actix::{Actor, Context, Handler, Message};
use downey_runtime::Env;
use downey_runtime::simulation::World;
use downey_runtime::supervision::{
    Child, Ending, Fault, Handle, Place, Supervisor, Tree, Unavailable,
};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::sleep;

use crate::support::{on_this_thread, until};

/// Notes `+name` as something starts and `-name` as it ends.
#[derive(Clone, Default)]
struct Diary(Arc<Mutex<Vec<String>>>);

struct Life(Diary, &'static str);

impl Diary {
    fn begin(&self, name: &'static str) -> Life {
        self.0.lock().unwrap().push(format!("+{name}"));
        Life(self.clone(), name)
    }

    fn take(&self) -> String {
        std::mem::take(&mut *self.0.lock().unwrap()).join(" ")
    }

    fn counter(&self, name: &'static str, place: Place, handle: &Handle<Counter>) -> Child {
        let diary = self.clone();
        Child::actor(name, place, handle, move || {
            let diary = diary.clone();
            async move {
                // Earlier groups take longer, so only the tree can keep them in order.
                sleep(Duration::from_millis(u64::from(b'e' - name.as_bytes()[0]))).await;
                Ok(Counter { count: 0, _life: diary.begin(name) })
            }
        })
    }

    fn session(&self, name: &'static str) -> impl Future<Output = ()> + use<> {
        let life = self.begin(name);
        async move {
            let _life = life;
            pending().await
        }
    }
}

impl Drop for Life {
    fn drop(&mut self) {
        self.0.0.lock().unwrap().push(format!("-{}", self.1));
    }
}

struct Counter {
    count: u32,
    _life: Life,
}

impl Actor for Counter {
    type Context = Context<Self>;
}

#[derive(Message)]
#[rtype(result = "u32")]
struct Add(u32);

impl Handler<Add> for Counter {
    type Result = u32;

    fn handle(&mut self, Add(more): Add, _: &mut Context<Self>) -> u32 {
        assert!(more > 0, "nothing to add");
        self.count += more;
        self.count
    }
}

struct Running {
    diary: Diary,
    handles: [Handle<Counter>; 4],
    supervisor: Supervisor,
    tree: JoinHandle<Ending>,
}

/// Groups `a` (the core) to `d`, each with one actor of its name.
async fn four_groups(env: &Env, place: Place) -> Running {
    let (diary, handles, mut tree) =
        (Diary::default(), <[Handle<_>; 4]>::default(), Tree::new(env));
    tree.core("a", vec![diary.counter("a", place, &handles[0])]);
    for (name, handle) in ["b", "c", "d"].into_iter().zip(&handles[1..]) {
        tree.group(name, vec![diary.counter(name, place, handle)]);
    }
    let (supervisor, tree) = (tree.supervisor(), spawn_local(tree.run()));
    supervisor.started().await;
    assert_eq!(diary.take(), "+a +b +c +d");
    Running { diary, handles, supervisor, tree }
}

fn simulate(story: impl AsyncFnOnce(Running)) {
    World::run(1, async |world| {
        story(four_groups(&world.env(&world.disk()), Place::Shared).await).await
    });
}

async fn settle() {
    sleep(Duration::from_millis(20)).await;
}

#[test]
fn a_panic_or_a_kill_rebuilds_one_actor_behind_its_handle() {
    for place in [Place::Shared, Place::OwnThread] {
        on_this_thread(async {
            let Running { diary, handles, supervisor, tree } =
                four_groups(&Env::real(), place).await;
            let rebuilt = || until(|| diary.0.lock().unwrap().len() == 2);
            assert_eq!(handles[2].ask(Add(5)).await, Ok(5));
            assert_eq!(handles[1].ask(Add(5)).await, Ok(5));
            assert_eq!(handles[1].ask(Add(0)).await, Err(Unavailable));
            rebuilt().await;
            assert_eq!((diary.take(), handles[1].ask(Add(1)).await), ("-b +b".into(), Ok(1)));
            assert!(supervisor.kill("b", "b") && !supervisor.kill("b", "nobody"));
            rebuilt().await;
            assert_eq!((diary.take(), handles[1].ask(Add(2)).await), ("-b +b".into(), Ok(2)));
            assert_eq!(handles[2].ask(Add(1)).await, Ok(6));
            let restarts: Vec<_> = supervisor.actors().iter().map(|actor| actor.restarts).collect();
            assert_eq!(restarts, [0, 2, 0, 0]);
            supervisor.stop();
            assert_eq!(
                (tree.await.unwrap(), diary.take()),
                (Ending::Stopped, "-d -c -b -a".into())
            );
            assert_eq!(handles[1].ask(Add(1)).await, Err(Unavailable));
        });
    }
}

#[test]
fn a_spent_budget_restarts_later_groups_and_in_the_end_the_tree() {
    simulate(async |Running { diary, supervisor, tree, .. }| {
        for kill in 1..=44 {
            supervisor.kill("c", "c");
            settle().await;
            let expected = match kill {
                44 => "-c -d -b -a",
                11 | 22 | 33 => "-c -d +c +d",
                _ => "-c +c",
            };
            assert_eq!(diary.take(), expected, "kill {kill}");
        }
        assert!(matches!(tree.await.unwrap(), Ending::Rebuild(_)));
    });
}

#[test]
fn a_failure_in_the_core_ends_the_tree() {
    simulate(async |Running { diary, supervisor, tree, .. }| {
        supervisor.kill("a", "a");
        assert_eq!(tree.await.unwrap(), Ending::Rebuild(Fault::new("a/a failed: it was killed")));
        assert_eq!(diary.take(), "-a -d -c -b");
    });
}

#[test]
fn a_fatal_fault_wins_over_one_that_was_reported_first() {
    simulate(async |Running { supervisor, tree, .. }| {
        let killer = supervisor.clone();
        let fail = move || {
            killer.kill("a", "a");
            async { Err(Fault::fatal("no disk")) }
        };
        supervisor.add("a", Child::task("log", Place::Shared, fail));
        assert_eq!(tree.await.unwrap(), Ending::Fatal(Fault::fatal("no disk")));
    });
}

#[test]
fn sessions_stop_with_their_group() {
    simulate(async |Running { diary, supervisor, tree, .. }| {
        for (group, name) in [("c", "one"), ("c", "two"), ("a", "three")] {
            supervisor.adopt(group, name.into(), Box::pin(diary.session(name)));
        }
        assert!(supervisor.kill("c", "one"));
        settle().await;
        assert_eq!(diary.take(), "+one +two +three -one");
        supervisor.stop_after_core().await;
        assert_eq!(diary.take(), "-d -c -two -b");
        tree.abort();
        settle().await;
        assert!(diary.take().contains("-three"));
    });
}

#[test]
fn a_stuck_replaceable_thread_is_left_behind() {
    on_this_thread(async {
        let (diary, mut tree) = (Diary::default(), Tree::new(&Env::real()));
        let (unstick, stuck) = mpsc::channel::<()>();
        let (stuck, its_diary) = (Arc::new(Mutex::new(stuck)), diary.clone());
        let region = Child::task("region", Place::ReplaceableThread, move || {
            let (stuck, diary) = (stuck.clone(), its_diary.clone());
            async move {
                let _life = diary.begin("region");
                let _ = stuck.lock().unwrap().recv();
                Ok(())
            }
        });
        tree.group("regions", vec![region]);
        let (supervisor, tree) = (tree.supervisor(), spawn_local(tree.run()));
        until(|| diary.take() == "+region").await;
        supervisor.kill("regions", "region");
        until(|| diary.take() == "+region").await;
        supervisor.stop();
        assert_eq!((tree.await.unwrap(), diary.take()), (Ending::Stopped, String::new()));
        drop(unstick);
    });
}
