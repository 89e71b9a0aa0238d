//! A run: the prefill, then the measurement, each on all threads.

use std::cell::RefCell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tokio::runtime::{Builder, Runtime};

use crate::connection::Connection;
use crate::fatal::Fatal;
use crate::options::{Options, Workload};
use crate::record::Values;
use crate::report::{Counts, Report};
use crate::routing::Routing;
use crate::schedule::Schedule;
use crate::types::{Script, commands_a_key};
use crate::workload::{Share, Source};

const REDRAW: Duration = Duration::from_millis(200);

struct Phase<'a> {
    options: &'a Options,
    login: &'a locokv_client::Options,
    routing: &'a Routing,
    seed: u32,
    /// `None` for the prefill, which ends when every key is written.
    duration: Option<Duration>,
    done: AtomicU64,
}

pub fn run(options: &Options) -> Result<Report, Fatal> {
    let login = &options.login.client_options()?;
    let routing = runtime()?.block_on(Routing::discover(options, login))?;
    let needed = usize::from(options.threads) * routing.shards();
    if usize::from(options.connections) < needed {
        return Err(format!(
            "these threads and nodes need at least {needed} connections. Raise --connections"
        )
        .into());
    }
    let seed = options.seed.unwrap_or_else(rand::random);
    let phase = |duration| {
        Phase { options, login, routing: &routing, seed, duration, done: AtomicU64::new(0) }.run()
    };
    let mut prefill = None;
    if !options.no_prefill && options.workload != Workload::Incr {
        let (counts, elapsed) = phase(None)?;
        if let Some(problem) = counts.first_problem {
            return Err(format!("the prefill failed: {problem}").into());
        }
        prefill = Some(elapsed);
    }
    let (counts, elapsed) = phase(Some(Duration::from_secs(options.seconds.into())))?;
    Ok(Report::new(options, seed, prefill, counts, elapsed))
}

fn runtime() -> std::io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

impl Phase<'_> {
    fn run(&self) -> Result<(Counts, Duration), Fatal> {
        let (sender, results) = mpsc::channel();
        std::thread::scope(|scope| {
            for (thread, sender) in (0..self.options.threads)
                .zip(std::iter::repeat_n(sender, self.options.threads.into()))
            {
                let outcome = move || runtime()?.block_on(self.run_thread(thread));
                // Nobody listens any more if another thread has failed.
                scope.spawn(move || drop(sender.send(outcome())));
            }
            let (bar, started) = (self.progress_bar(), Instant::now());
            let (mut total, mut longest) = (Counts::default(), Duration::ZERO);
            loop {
                match results.recv_timeout(REDRAW) {
                    Ok(outcome) => {
                        let (counts, elapsed) = outcome?;
                        (total, longest) = (total.merge(counts), longest.max(elapsed));
                    }
                    Err(RecvTimeoutError::Timeout) => self.redraw(&bar, started.elapsed()),
                    Err(RecvTimeoutError::Disconnected) => return Ok((total, longest)),
                }
            }
        })
    }

    async fn run_thread(&self, thread: u8) -> Result<(Counts, Duration), Fatal> {
        let Self { options, routing, .. } = *self;
        let share = |thread: usize| {
            usize::from(options.connections) * thread / usize::from(options.threads)
        };
        let (mut connections, first) = (Vec::new(), share(thread.into()));
        for number in first..share(usize::from(thread) + 1) {
            let (address, shard) = routing.place(number);
            let script = match self.duration {
                Some(_) => Script::measured(options, number),
                None => Script::prefill(options),
            };
            let opened = Connection::open(address, self.login, shard, script).await;
            connections.push(opened.map_err(|cause| format!("{cause}. Check --nodes"))?);
        }
        let own = Share { index: thread.into(), of: options.threads.into() };
        let source = RefCell::new(match self.duration {
            Some(_) => Source::measured(options, routing, own, self.seed),
            None => Source::prefill(options, routing, own, self.seed),
        });
        let (values, started) = (Values::new(options.value_size as usize), Instant::now());
        let running: FuturesUnordered<_> = connections
            .into_iter()
            .zip(first..)
            .map(|(connection, number)| self.drive(connection, number, &source, &values, started))
            .collect();
        let all_counts: Vec<_> = running.try_collect().await?;
        let elapsed = started.elapsed();
        Ok((all_counts.into_iter().fold(Counts::default(), Counts::merge), elapsed))
    }

    async fn drive(
        &self,
        mut connection: Connection,
        number: usize,
        source: &RefCell<Source<'_>>,
        values: &Values,
        started: Instant,
    ) -> Result<Counts, Fatal> {
        let Options { rate, connections, window, .. } = *self.options;
        let end = self.duration.map(|duration| started + duration);
        let mut paced = rate
            .zip(end)
            .map(|(rate, end)| (Schedule::new(started, rate, number, connections), end));
        loop {
            if let Some((schedule, end)) = paced.as_ref().filter(|_| !connection.has_follow_ups()) {
                schedule.wait(*end).await;
            }
            let now = Instant::now();
            let is_open = end.map_or(connection.counts.first_problem.is_none(), |end| now < end);
            let moment = || {
                paced
                    .as_mut()
                    .filter(|_| is_open)
                    .map_or(is_open.then_some(now), |(schedule, _)| schedule.take_due(now))
            };
            let count = connection.fill(
                &mut source.borrow_mut(),
                values,
                window.into(),
                std::iter::from_fn(moment),
            );
            if count == 0 {
                break;
            }
            connection
                .exchange(source, values)
                .await
                .map_err(|cause| format!("lost {}: {cause}", connection.address))?;
            self.done.fetch_add(count as u64, Relaxed);
        }
        // A connection that has stopped early has a shard with no keys.
        if let Some((mut schedule, end)) = paced.filter(|&(_, end)| Instant::now() >= end) {
            let now = Instant::now();
            std::iter::from_fn(|| schedule.take_due(end - Duration::from_nanos(1)))
                .for_each(|due| connection.counts.unsent(now - due));
        }
        Ok(connection.counts)
    }

    /// It is drawn on standard error, and only if that is a terminal.
    fn progress_bar(&self) -> ProgressBar {
        let commands = u64::from(self.options.keys) * u64::from(commands_a_key(self.options));
        let (name, len) = self
            .duration
            .map_or(("prefill", commands), |duration| ("measure", duration.as_millis() as u64));
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {percent:>3}% {msg:>18}")
            .expect("a valid template");
        ProgressBar::new(len)
            .with_style(style)
            .with_prefix(name)
            .with_finish(indicatif::ProgressFinish::AndClear)
    }

    fn redraw(&self, bar: &ProgressBar, elapsed: Duration) {
        let done = self.done.load(Relaxed);
        bar.set_position(if self.duration.is_some() { elapsed.as_millis() as u64 } else { done });
        bar.set_message(format!(
            "{} ops/s",
            HumanCount((done as f64 / elapsed.as_secs_f64()) as u64)
        ));
    }
}
