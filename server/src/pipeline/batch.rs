//! Looks up the commands and keys of a batch, and chooses how each command runs.

use std::slice;
use std::time::{Duration, Instant};

use locokv_commands::{
    ARGUMENT_BYTES, COMMANDS, Request, Session, await_wakeups, count_together, enqueue,
    execute_atomically, execute_together, found_nothing, hand_off, publish_all, record,
    show_to_monitors,
};
use locokv_resp::Arguments;
use locokv_store::{Key, Load, Use, Wakeups, Worker};

use super::at_once::run_at_once;
use super::held::HeldReplies;
use super::replies::Ran;
use super::sub_batch;

/// Once a batch has taken this long, its replies so far are sent and other clients get a turn.
const SLOW: Duration = Duration::from_millis(10);
/// Replies are sent once they come to this much, while they are still in the CPU's cache.
const SEND_BYTES: usize = 64 << 10;
/// A request with more arguments than this reserves memory for them, and shares no sub-batch.
const FEW_ARGUMENTS: usize = 256;

struct Pipeline<'p> {
    session: &'p Session,
    output: &'p mut Vec<u8>,
    held: &'p mut HeldReplies,
    /// How many requests there are.
    len: usize,
    output_limit: usize,
    ran: usize,
    /// The scripts before this have failed to run together.
    singly_until: usize,
    /// When the last command ended.
    since: Instant,
    elapsed: Duration,
    is_blocked: bool,
    has_scripts: bool,
}

/// What has become of a batch.
pub(crate) struct Outcome {
    /// How many requests have run.
    pub ran: usize,
    pub was_slow: bool,
    /// Whether the last of those has no reply yet, and is to wait.
    pub is_blocked: bool,
    /// Whether several scripts have run together.
    pub has_scripts: bool,
}

/// Runs requests until the output should be sent, or one has to wait for a key.
pub(crate) async fn run<'a>(
    session: &Session,
    batch: impl ExactSizeIterator<Item = Arguments<'a>>,
    output: &mut Vec<u8>,
    held: &mut HeldReplies,
    output_limit: usize,
) -> Outcome {
    let table = &*COMMANDS;
    let mut requests: Vec<_> = batch.map(|arguments| Request::new(table, arguments)).collect();
    let output_limit = output_limit.min(output.len() + SEND_BYTES);
    let mut pipeline = Pipeline {
        session,
        output,
        held,
        len: requests.len(),
        output_limit,
        ran: 0,
        singly_until: 0,
        since: Instant::now(),
        elapsed: Duration::ZERO,
        is_blocked: false,
        has_scripts: false,
    };
    while let Some(first) =
        requests.get(pipeline.ran).filter(|_| !pipeline.should_pause() && !session.is_closing())
    {
        let remaining = pipeline.len - pipeline.ran;
        if let Some(reply) = pipeline.held.take(remaining) {
            session.write_regardless(&reply.bytes, pipeline.output);
            pipeline.record(slice::from_ref(first), reply.is_error.into());
            continue;
        }
        let (is_queueing, unrun) = (session.is_queueing(), pipeline.held.unrun(remaining));
        let count = first.arguments.len();
        let arguments = (count > FEW_ARGUMENTS).then(|| session.reserve(count * ARGUMENT_BYTES));
        if let Some(Err(refusal)) = arguments {
            session.note_refusal(&first.arguments[0]);
            session.refuse(refusal, pipeline.output);
            pipeline.record(slice::from_ref(first), 1);
        } else if is_queueing || !pipeline.is_plain(first) {
            Box::pin(pipeline.run_special(&mut requests[pipeline.ran..][..unrun])).await;
        } else if pipeline.len == 1
            && first.may_hand_off(session)
            && Box::pin(pipeline.hand_off(first)).await
        {
            continue;
        } else if !pipeline.run_with_keys(&mut requests[pipeline.ran..][..unrun]).await {
            break;
        }
    }
    Outcome {
        ran: pipeline.ran,
        was_slow: pipeline.elapsed > SLOW,
        is_blocked: pipeline.is_blocked,
        has_scripts: pipeline.has_scripts,
    }
}

impl Pipeline<'_> {
    #[inline]
    fn should_pause(&self) -> bool {
        self.elapsed > SLOW || self.output.len() >= self.output_limit || self.is_blocked
    }

    /// Whether a request needs nothing but its keys.
    #[inline]
    fn is_plain(&self, request: &Request<'_>) -> bool {
        self.is_for_the_store(request) && !request.blocks && !self.session.is_muted()
    }

    #[inline]
    fn is_for_the_store(&self, request: &Request<'_>) -> bool {
        let session = self.session;
        session.is_authenticated()
            && request.is_for_the_store(session.settings().key_bytes)
            && !session.is_restricted()
            && !request.has_listeners(session)
    }

    #[inline]
    fn record(&mut self, requests: &[Request<'_>], failed: u128) {
        self.elapsed += record(self.session, requests, failed, &mut self.since);
        self.ran += requests.len();
    }

    /// Runs the first request by itself, or together with those that follow it if they all publish or are all scripts.
    async fn run_special(&mut self, batch: &mut [Request<'_>]) {
        let (session, is_queueing) = (self.session, self.session.is_queueing());
        let may_join = |request: &&Request<'_>| {
            !is_queueing && !session.is_muted() && request.publishes(session)
        };
        let publishes = &batch[..batch.iter().take_while(may_join).count()];
        // Messages that have come must not follow the reply that ends their subscription.
        session.take_messages(self.output, usize::MAX);
        if publishes.len() > 1 && publish_all(session, publishes, self.output).await {
            show_to_monitors(session, publishes);
            return self.record(publishes, 0);
        }
        if !is_queueing && !session.is_muted() && self.run_scripts(batch).await {
            return;
        }
        let (start, ran) = (self.output.len(), self.ran);
        if !is_queueing && self.is_for_the_store(&batch[0]) {
            self.run_with_keys(&mut batch[..1]).await;
        } else {
            self.run_alone(&batch[0], is_queueing).await;
        }
        self.is_blocked = batch[0].blocks && !is_queueing && found_nothing(&self.output[start..]);
        let is_muted = session.is_muted() && self.ran > ran;
        if self.is_blocked || (is_muted && !batch[0].is_always_answered()) {
            self.output.truncate(start);
        }
        if is_muted && !self.is_blocked {
            session.note_muted();
        }
    }

    /// Gives whether that has answered the request. In a longer pipeline, pushes do better by sharing a commit.
    async fn hand_off(&mut self, request: &Request<'_>) -> bool {
        let Some(failed) = hand_off(request, self.session, self.output).await else { return false };
        show_to_monitors(self.session, slice::from_ref(request));
        self.record(slice::from_ref(request), failed.into());
        true
    }

    /// Gives whether the batch starts with several scripts, and some of them have run together.
    async fn run_scripts(&mut self, batch: &[Request<'_>]) -> bool {
        let session = self.session;
        let scripts = &batch[..count_together(batch, session)];
        if scripts.len() < 2 || self.ran < self.singly_until {
            return false;
        }
        session.note_command(scripts[0].name(), self.since);
        let outcome = execute_together(scripts, &COMMANDS, session, self.output).await;
        match outcome {
            Some((count, failed)) => self.record(&scripts[..count], failed),
            None => self.singly_until = self.ran + scripts.len(),
        }
        self.has_scripts |= outcome.is_some();
        outcome.is_some()
    }

    async fn run_alone(&mut self, request: &Request<'_>, is_queueing: bool) {
        // A web page can make a browser send its text to loopback. Redis hangs up on that too.
        if request.name().is_none()
            && [&b"post"[..], b"host:"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(&request.arguments[0]))
        {
            return self.session.close();
        }
        self.session.note_command(request.name(), self.since);
        let queued = if is_queueing { enqueue(request, self.session, self.output) } else { None };
        // EXEC is shown after its commands, and a script before its own.
        let (is_exec, shown) = (request.name() == Some("exec"), slice::from_ref(request));
        show_to_monitors(self.session, if queued.is_none() && !is_exec { shown } else { &[] });
        let failed = match queued {
            Some(failed) => failed,
            None if request.needs_transaction(self.session) => {
                execute_atomically(request, &COMMANDS, self.session, self.output).await
            }
            None => request.execute_alone(self.session, self.output).await,
        };
        show_to_monitors(self.session, if is_exec { shown } else { &[] });
        self.record(slice::from_ref(request), failed.into());
    }

    /// Runs the commands with keys that come next. Gives whether all that it has taken have run.
    async fn run_with_keys(&mut self, batch: &mut [Request<'_>]) -> bool {
        let (session, epoch) = (self.session, self.session.epoch());
        let guard = match epoch.try_enter() {
            Some(guard) => Ok(guard),
            None => Box::pin(epoch.enter(self.since)).await,
        };
        let Ok(guard) = guard.map_err(|error| session.refuse(error, self.output)) else {
            self.record(&batch[..1], 1);
            return true;
        };
        let ((count, mut keys), mut guard) =
            (resolve(session, &guard, batch, self.since), Some(guard));
        let mut rest = &batch[..count];
        // The keys are good only under the guard that they were looked up with.
        while let Some(worker) = guard.as_ref().filter(|_| !rest.is_empty() && !self.should_pause())
        {
            let Ran { count, failed, held } =
                match run_at_once(session, worker, rest, &keys, self.output, self.output_limit) {
                    (0, _) => {
                        sub_batch::run(
                            session,
                            &mut guard,
                            self.since,
                            rest,
                            &mut keys,
                            self.output,
                        )
                        .await
                    }
                    (count, failed) => Ran::in_order(count, failed),
                };
            let (remaining, has_held) = (self.len - self.ran, !held.is_empty());
            held.into_iter().for_each(|(index, reply)| self.held.hold(remaining - index, reply));
            let ran = rest.split_off(..count).expect("no more can run");
            show_to_monitors(session, ran);
            self.record(ran, failed);
            if has_held {
                break;
            }
        }
        if let Some(guard) = guard.filter(|worker| worker.is_waking()) {
            let wakeups = collect_wakeups(&guard, &batch[..count], &keys);
            drop(guard);
            await_wakeups(wakeups).await;
        }
        rest.is_empty()
    }
}

#[inline(never)]
fn collect_wakeups(worker: &Worker, requests: &[Request<'_>], keys: &[Key<'_>]) -> Wakeups {
    let mut wakeups = Wakeups::default();
    for request in requests.iter().filter(|request| request.may_serve_waiters()) {
        keys[request.keys.clone()].iter().for_each(|key| worker.collect_wakeups(key, &mut wakeups));
    }
    wakeups
}

/// Looks up the keys of the requests that come next, up to one that is heavy or not plain. Gives the
/// number of those requests.
#[inline(never)]
fn resolve<'a>(
    session: &Session,
    worker: &Worker,
    batch: &mut [Request<'a>],
    now: Instant,
) -> (usize, Vec<Key<'a>>) {
    let (mut keys, mut count) = (Vec::with_capacity(batch.len()), 0);
    let (selected, key_bytes) = (session.database(), session.settings().key_bytes);
    let note_use = session.last_use().noting(now);
    for request in batch {
        let has_many = request.arguments.len() > FEW_ARGUMENTS;
        let is_special = || has_many || request.blocks || request.has_listeners(session);
        if !request.is_for_the_store(key_bytes) || (count > 0 && is_special()) {
            break;
        }
        let first = keys.len();
        request.for_each_key(selected, |database, bytes| keys.push(worker.key_in(database, bytes)));
        (request.keys, count) = (first..keys.len(), count + 1);
        if request.touches {
            keys[first..].iter().for_each(|key| note_use(key.hash()));
        }
        if request.writes {
            let is_blind = request.load == Load::Presence && request.keys.len() == 1;
            let planned_use = if is_blind { Use::BlindWrite } else { Use::Write };
            keys[first..].iter_mut().for_each(|key| worker.plan_use(key, planned_use));
        }
        if request.is_heavy || has_many {
            break;
        }
    }
    worker.prefetch(&mut keys);
    (count, keys)
}
