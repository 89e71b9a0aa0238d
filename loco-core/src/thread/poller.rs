//! One file that becomes readable when a thread's doorbell rings, a completion comes or a timer is due.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

const NO_TIME: Timespec = Timespec { tv_sec: 0, tv_nsec: 0 };

pub(super) struct Poller {
    epoll: OwnedFd,
    timer: OwnedFd,
    alarm: Duration,
}

impl Poller {
    pub fn new(doorbell: BorrowedFd<'_>, fabric: &[BorrowedFd<'_>]) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        // Edges spare us reading each source after it has fired.
        let add = |source, wanted| {
            epoll::add(&epoll, source, EventData::new_u64(0), wanted | EventFlags::ET)
        };
        [doorbell, timer.as_fd()].into_iter().try_for_each(|source| add(source, EventFlags::IN))?;
        fabric.iter().try_for_each(|&source| add(source, EventFlags::IN | EventFlags::OUT))?;
        Ok(Self { epoll, timer, alarm: Duration::ZERO })
    }

    /// Makes sure of waking by `time`. An earlier alarm is left to ring, which saves a system call
    /// for each deadline that is met.
    pub fn set_alarm(&mut self, time: Duration, now: Duration) {
        if now < self.alarm && self.alarm <= time {
            return;
        }
        self.alarm = time;
        let delay = time
            .saturating_sub(now)
            .clamp(Duration::from_nanos(1), Duration::from_secs(u32::MAX.into()));
        let setting = Itimerspec {
            it_interval: NO_TIME,
            it_value: delay.try_into().expect("a clamped delay"),
        };
        timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting)
            .expect("a timer can be set");
    }

    pub fn sleep(&self) {
        self.take_events(None);
    }

    pub fn clear(&self) {
        self.take_events(Some(&NO_TIME));
    }

    fn take_events(&self, timeout: Option<&Timespec>) {
        let mut events = [const { std::mem::MaybeUninit::uninit() }; 72];
        match epoll::wait(&self.epoll, &mut events, timeout) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => panic!("cannot wait for events: {error}"),
        }
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
