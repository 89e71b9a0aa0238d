//! Looks up the commands and keys of a batch, and chooses how each command runs.

use std::iter::Peekable;
use std::time::{Duration, Instant};

use locokv_commands::{ARGUMENT_BYTES, COMMANDS, Request, Session, enqueue, record};
use locokv_resp::Arguments;
use locokv_store::{Key, Load, Worker};

use super::at_once::run_at_once;
use super::sub_batch;

/// Once a batch has taken this long, its replies so far are sent and other clients get a turn.
const SLOW: Duration = Duration::from_millis(10);
/// A request with more arguments than this reserves memory for them, and shares no sub-batch.
const FEW_ARGUMENTS: usize = 256;

struct Pipeline<'p> {
    session: &'p Session,
    output: &'p mut Vec<u8>,
    output_limit: usize,
    ran: usize,
    /// When the last command ended.
    since: Instant,
    elapsed: Duration,
}

/// Runs requests until the output should be sent. Gives how many ran, and whether they were slow.
pub(crate) async fn run<'a>(
    session: &Session,
    batch: impl ExactSizeIterator<Item = Arguments<'a>>,
    output: &mut Vec<u8>,
    output_limit: usize,
) -> (usize, bool) {
    let table = &*COMMANDS;
    let mut batch = batch.map(|arguments| Request::new(table, arguments)).peekable();
    let mut pipeline = Pipeline {
        session,
        output,
        output_limit,
        ran: 0,
        since: Instant::now(),
        elapsed: Duration::ZERO,
    };
    while let Some(first) =
        batch.peek().filter(|_| !pipeline.should_pause() && !session.is_closing())
    {
        let is_queueing = session.is_queueing();
        let count = first.arguments.len();
        let arguments = (count > FEW_ARGUMENTS).then(|| session.reserve(count * ARGUMENT_BYTES));
        if let Some(Err(refusal)) = arguments {
            session.note_refusal(&first.arguments[0]);
            session.refuse(refusal, pipeline.output);
            pipeline.record(batch.next().as_slice(), 1);
        } else if is_queueing
            || !session.is_authenticated()
            || !first.is_for_the_store(session.settings().key_bytes)
        {
            pipeline.run_alone(batch.next().expect("it was just seen"), is_queueing).await;
        } else if !pipeline.run_with_keys(&mut batch).await {
            break;
        }
    }
    (pipeline.ran, pipeline.elapsed > SLOW)
}

impl Pipeline<'_> {
    #[inline]
    fn should_pause(&self) -> bool {
        self.elapsed > SLOW || self.output.len() >= self.output_limit
    }

    #[inline]
    fn record(&mut self, requests: &[Request<'_>], failed: u128) {
        self.elapsed += record(self.session, requests, failed, &mut self.since);
        self.ran += requests.len();
    }

    async fn run_alone(&mut self, request: Request<'_>, is_queueing: bool) {
        // A web page can make a browser send its text to loopback. Redis hangs up on that too.
        if request.name().is_none()
            && [&b"post"[..], b"host:"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(&request.arguments[0]))
        {
            return self.session.close();
        }
        self.session.note_command(request.name(), self.since);
        let queued = if is_queueing { enqueue(&request, self.session, self.output) } else { None };
        let failed = match queued {
            Some(failed) => failed,
            None => request.execute_alone(self.session, self.output).await,
        };
        self.record(&[request], failed.into());
    }

    /// Runs the commands with keys that come next. Gives whether all that it has taken have run.
    async fn run_with_keys<'a>(
        &mut self,
        batch: &mut Peekable<impl ExactSizeIterator<Item = Request<'a>>>,
    ) -> bool {
        let (session, epoch) = (self.session, self.session.epoch());
        let guard = match epoch.try_enter() {
            Some(guard) => Ok(guard),
            None => Box::pin(epoch.enter(self.since)).await,
        };
        let Ok(guard) = guard.map_err(|error| session.refuse(error, self.output)) else {
            self.record(batch.next().as_slice(), 1);
            return true;
        };
        let ((requests, mut keys), mut guard) = (resolve(session, &guard, batch), Some(guard));
        let mut rest = &requests[..];
        // The keys are good only under the guard that they were looked up with.
        while let Some(worker) = guard.as_ref().filter(|_| !rest.is_empty() && !self.should_pause())
        {
            let (count, failed) =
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
                    quick => quick,
                };
            self.record(rest.split_off(..count).expect("no more can run"), failed);
        }
        rest.is_empty()
    }
}

/// Takes the requests with keys that come next, up to one that is heavy, and looks their keys up.
#[inline]
fn resolve<'a>(
    session: &Session,
    worker: &Worker,
    batch: &mut Peekable<impl ExactSizeIterator<Item = Request<'a>>>,
) -> (Vec<Request<'a>>, Vec<Key<'a>>) {
    let (mut requests, mut keys) =
        (Vec::with_capacity(batch.len()), Vec::with_capacity(batch.len()));
    let (selected, key_bytes) = (session.database(), session.settings().key_bytes);
    let has_many = |request: &Request<'_>| request.arguments.len() > FEW_ARGUMENTS;
    while let Some(mut request) = batch.next_if(|request| {
        request.is_for_the_store(key_bytes) && (requests.is_empty() || !has_many(request))
    }) {
        let first = keys.len();
        request.for_each_key(selected, |database, bytes| keys.push(worker.key_in(database, bytes)));
        request.keys = first..keys.len();
        if request.writes
            && request.load == Load::Presence
            && let [key] = &mut keys[first..]
        {
            worker.skip_lookup_if_forwarded(key);
        }
        let request = requests.push_mut(request);
        if request.is_heavy || has_many(request) {
            break;
        }
    }
    worker.prefetch(&mut keys);
    for request in requests.iter().filter(|request| request.writes) {
        keys[request.keys.clone()].iter().for_each(|key| worker.prefetch_for_write(key));
    }
    (requests, keys)
}
