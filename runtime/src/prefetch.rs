//! Asks the processor for memory before it is needed. Nothing here changes what a program does.
//!
//! With hundreds of connections, a terminal's state has left the processor's caches by its next turn.
//! The turn then waits for some twenty lines, one after another, since each tells where the next is.
//! Asked for together, they take little longer than one.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};

const LINE_BYTES: usize = 64;
/// Of a larger value only the start is fetched.
const MOST_BYTES: usize = 4096;
/// The most lines that one turn notes for later ones.
const MOST_NOTED: usize = 12;

/// Addresses, of which the unused are zero.
type Lines = [usize; MOST_NOTED];

thread_local! {
    static NOTED: [Cell<usize>; MOST_NOTED] = const { [const { Cell::new(0) }; MOST_NOTED] };
    static COUNT: Cell<usize> = const { Cell::new(0) };
}

#[inline]
fn lines_of<T: ?Sized>(value: &T) -> impl Iterator<Item = usize> + use<T> {
    lines(std::ptr::from_ref(value).addr(), size_of_val(value))
}

#[inline]
fn lines(start: usize, bytes: usize) -> impl Iterator<Item = usize> {
    let last = start + bytes.clamp(1, MOST_BYTES) - 1;
    (start / LINE_BYTES..last / LINE_BYTES + 1).map(|line| line * LINE_BYTES)
}

#[inline]
fn fetch(address: usize) {
    branches::prefetch_read_data::<u8, 0>(std::ptr::without_provenance(address));
}

/// Starts to fetch `value`.
#[inline]
pub fn now<T: ?Sized>(value: &T) {
    lines_of(value).for_each(fetch);
}

/// Has `value` fetched as this task begins each of its next two turns, if it is a session.
#[inline]
pub fn later<T: ?Sized>(value: &T) {
    for line in lines_of(value).take(MOST_NOTED - COUNT.get()) {
        NOTED.with(|noted| noted[COUNT.replace(COUNT.get() + 1)].set(line));
    }
}

/// A task that begins each turn by fetching its state, and what it has noted by [`later`].
#[repr(C)]
pub(crate) struct Prefetched<F> {
    /// The address and length of the state, which lies outside `future`.
    state: (usize, usize),
    /// A terminal's turns alternate: one reads a request, and the next writes the reply.
    noted: [Lines; 2],
    future: F,
}

impl<F> Prefetched<F> {
    /// `wrap` makes the task of the boxed `state`.
    pub fn new<S: ?Sized>(state: Pin<Box<S>>, wrap: impl FnOnce(Pin<Box<S>>) -> F) -> Self {
        let place = (std::ptr::from_ref::<S>(&state).addr(), size_of_val::<S>(&state));
        Self { state: place, noted: Default::default(), future: wrap(state) }
    }
}

impl<F: Future + Unpin> Future for Prefetched<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        now::<Self>(&self);
        self.noted.as_flattened().iter().copied().filter(|&line| line != 0).for_each(fetch);
        lines(self.state.0, self.state.1).for_each(fetch);
        COUNT.set(0);
        let polled = Pin::new(&mut self.future).poll(context);
        let latest = NOTED.with(|noted| noted.each_ref().map(Cell::take));
        self.noted = [self.noted[1], latest];
        polled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_keeps_the_first_lines_that_its_last_two_turns_noted() {
        let (small, large, mut turns) = (0_u8, vec![0_u8; 1 << 16], 0);
        let turn = |_: &mut Context<'_>| {
            turns += 1;
            if turns < 3 {
                later(&large[..])
            } else {
                later(&small)
            };
            Poll::<()>::Pending
        };
        let mut task = Prefetched::new(Box::pin(std::future::poll_fn(turn)), |state| state);
        for _ in 0..3 {
            let context = &mut Context::from_waker(std::task::Waker::noop());
            assert!(Pin::new(&mut task).poll(context).is_pending());
        }
        let noted = Vec::from_iter(task.noted.into_iter().flatten().filter(|&line| line != 0));
        let expected = lines_of(&large[..]).take(MOST_NOTED).chain(lines_of(&small));
        assert_eq!(noted, Vec::from_iter(expected));
    }
}
