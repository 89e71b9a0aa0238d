//! Fibers: plain functions that can wait for a future, because each runs on a stack of its own.
//!
//! A fiber is never unwound. If it is dropped while it waits, that wait and all later ones give up
//! at once, and it runs to its end. So it may have C frames on its stack, and panics may abort.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::io;
use std::marker::PhantomData;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

/// As a thread's. Only the pages that are touched take memory.
const STACK_BYTES: usize = 2 << 20;
const POOLED_STACKS: usize = 8;

thread_local! {
    /// That of the fiber that is running, or null.
    static RUNNING: Cell<*const Suspender<'static>> = const { Cell::new(std::ptr::null()) };
    static STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// A function as a future. Inside it, [`Fiber::wait`] suspends it.
pub struct Fiber<'a> {
    /// `None` once it has ended. Resuming it with no waker tells it that it has been dropped.
    coroutine: Option<Coroutine<Option<Waker>, (), ()>>,
    borrows: PhantomData<Box<dyn FnOnce() + 'a>>,
}

/// It lies at the bottom of its fiber's stack.
struct Suspender<'y> {
    yielder: &'y Yielder<Option<Waker>, ()>,
    waker: Cell<Option<Waker>>,
}

/// Puts the earlier value of [`RUNNING`] back, even after a panic.
struct Restore(*const Suspender<'static>);

impl<'a> Fiber<'a> {
    /// Fails if there is no address space for a stack. `body` must not wait inside a scope of threads
    /// or the like, whose soundness depends on its stack frame's never being leaked.
    pub fn new(body: impl FnOnce() + 'a) -> io::Result<Self> {
        let stack = STACKS.with_borrow_mut(Vec::pop);
        let stack = stack.map_or_else(|| DefaultStack::new(STACK_BYTES), Ok)?;
        let body: Box<dyn FnOnce() + 'a> = Box::new(body);
        let start = move |yielder: &Yielder<_, _>, waker| {
            let suspender = Suspender { yielder, waker: Cell::new(waker) };
            RUNNING.set(std::ptr::from_ref(&suspender).cast());
            body();
        };
        // SAFETY: the coroutine runs only while the fiber is polled or dropped, and so within `'a`. If
        // the fiber is forgotten, it never runs again and its stack is never freed or reused.
        let coroutine = unsafe { Coroutine::with_stack_unchecked(stack, start) };
        Ok(Self { coroutine: Some(coroutine), borrows: PhantomData })
    }

    /// Suspends the running fiber until `future` is ready. `None` if the fiber has been dropped.
    ///
    /// # Panics
    /// If no fiber is running.
    pub fn wait<T>(future: impl Future<Output = T>) -> Option<T> {
        let running = RUNNING.get();
        // SAFETY: `RUNNING` is set only while the fiber runs on whose stack its target lies. This call
        // is on that stack too, further up, so the target outlives it.
        let suspender = unsafe { running.as_ref() }.expect("only a fiber can wait");
        let mut future = pin!(future);
        loop {
            let waker = suspender.waker.take()?;
            if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                suspender.waker.set(Some(waker));
                return Some(output);
            }
            suspender.waker.set(suspender.yielder.suspend(()));
            RUNNING.set(running);
        }
    }

    fn resume(&mut self, waker: Option<Waker>) -> Poll<()> {
        let Some(coroutine) = self.coroutine.as_mut().filter(|coroutine| !coroutine.done()) else {
            return Poll::Ready(());
        };
        let _restore = Restore(RUNNING.get());
        if let CoroutineResult::Yield(()) = coroutine.resume(waker) {
            return Poll::Pending;
        }
        let stack = self.coroutine.take().map(Coroutine::into_stack);
        // The pool is gone if the thread is ending, and the stack is then simply freed.
        let _ = STACKS.try_with(|stacks| {
            let stacks = &mut *stacks.borrow_mut();
            stacks.extend(stack.filter(|_| stacks.len() < POOLED_STACKS));
        });
        Poll::Ready(())
    }
}

impl Future for Fiber<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<()> {
        self.resume(Some(task.waker().clone()))
    }
}

impl Drop for Fiber<'_> {
    fn drop(&mut self) {
        assert!(self.resume(None).is_ready(), "a fiber with no waker cannot suspend");
    }
}

impl Drop for Restore {
    fn drop(&mut self) {
        RUNNING.set(self.0);
    }
}

#[cfg(test)]
mod tests {
    use futures_channel::oneshot;
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn fibers_wait_by_turns_and_one_that_is_dropped_runs_to_its_end() {
        let seen = RefCell::new(Vec::new());
        let start = |name| {
            let (seen, (sender, receiver)) = (&seen, oneshot::channel());
            let body = move || {
                let received = Fiber::wait(receiver).and_then(Result::ok);
                seen.borrow_mut().push((name, received, Fiber::wait(async { 0 })));
            };
            (sender, Fiber::new(body).unwrap())
        };
        let ((first_sender, mut first), (_second_sender, mut second)) = (start('a'), start('b'));
        assert_eq!([(&mut first).now_or_never(), (&mut second).now_or_never()], [None, None]);
        first_sender.send(7).unwrap();
        assert_eq!(first.now_or_never(), Some(()));
        drop(second);
        assert_eq!(*seen.borrow(), [('a', Some(7), Some(0)), ('b', None, None)]);
        assert!(RUNNING.get().is_null());
    }
}
