//! The tasks of one simulated process, and the order in which they run.
//!
//! Tasks that are woken wait for the next round, in which the seed shuffles them. That tries many
//! interleavings. It also keeps a run repeatable, since tokio wakes those who watch one channel in
//! an order that no seed of ours decides.

use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use parking_lot::Mutex;
use tokio::task::{JoinHandle, spawn_local};

thread_local! {
    /// The rounds of the process that is being polled.
    static RUNNING: RefCell<Option<Arc<Mutex<Rounds>>>> = const { RefCell::new(None) };
}

#[derive(Default)]
struct Rounds {
    spawned: u64,
    /// The number and the real waker of each task that is to run in the next round.
    due: Vec<(u64, Waker)>,
    process: Option<Waker>,
}

struct Turn {
    number: u64,
    task: Waker,
    rounds: Arc<Mutex<Rounds>>,
}

impl Wake for Turn {
    fn wake(self: Arc<Self>) {
        let mut rounds = self.rounds.lock();
        rounds.due.push((self.number, self.task.clone()));
        if let Some(process) = rounds.process.take() {
            process.wake();
        }
    }
}

/// Starts a task on this thread. Within a simulated process, it takes turns with the others.
pub(crate) fn spawn<T: 'static>(task: impl Future<Output = T> + 'static) -> JoinHandle<T> {
    let Some(rounds) = RUNNING.with_borrow(Clone::clone) else { return spawn_local(task) };
    let number = {
        let mut rounds = rounds.lock();
        rounds.spawned += 1;
        rounds.spawned
    };
    let (mut task, mut turn) = (Box::pin(task), None::<Waker>);
    spawn_local(poll_fn(move |context| {
        let turn = turn.get_or_insert_with(|| {
            Arc::new(Turn { number, task: context.waker().clone(), rounds: rounds.clone() }).into()
        });
        task.as_mut().poll(&mut Context::from_waker(turn))
    }))
}

#[cfg(feature = "simulation")]
pub(super) async fn run<T: 'static>(seed: u64, main: impl Future<Output = T> + 'static) -> T {
    use std::pin::{Pin, pin};

    let (rounds, tasks) = (Arc::new(Mutex::new(Rounds::default())), tokio::task::LocalSet::new());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut life = pin!(tasks.run_until(async {
        let mut main = spawn(main);
        poll_fn(|context| {
            let mut due = {
                let mut rounds = rounds.lock();
                rounds.process = Some(context.waker().clone());
                std::mem::take(&mut rounds.due)
            };
            due.sort_unstable_by_key(|(number, _)| *number);
            due.dedup_by_key(|(number, _)| *number);
            random.shuffle(&mut due);
            due.into_iter().for_each(|(_, task)| task.wake());
            Pin::new(&mut main).poll(context)
        })
        .await
    }));
    let ended = poll_fn(|context| {
        let outer = RUNNING.replace(Some(rounds.clone()));
        let polled = life.as_mut().poll(context);
        RUNNING.set(outer);
        polled
    });
    ended.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
