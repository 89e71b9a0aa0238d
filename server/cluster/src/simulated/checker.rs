//! Running operations on a worker, logging them for the linearizability checker, and trying seeds.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use loco_core::NodeId;
use locokv_store::{Entries, Entry, Error, Load, Worker};
use locokv_testing::history::{self, Input, Keyspace, Output, Value};
use porcupine_rs::{Operation, check_operations};

use super::commands;

/// By node.
pub const WORKERS: [usize; 3] = [1, 2, 1];
pub const KEYS: [&[u8]; history::KEYS] = [b"a", b"b", b"c"];
pub const LONG: u32 = 1000;

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Linearizable,
    NotLinearizable,
    /// Anything else that went wrong.
    Other(String),
}

/// What the clients have done so far. An operation with no answer yet is in doubt.
#[derive(Default)]
pub struct Log {
    clock: Cell<i64>,
    pub operations: RefCell<Vec<Operation<Keyspace>>>,
    pub errors: RefCell<Vec<Error>>,
}

impl Log {
    pub fn is_linearizable(&self) -> bool {
        check_operations(&self.operations.borrow())
    }

    fn tick(&self) -> i64 {
        self.clock.replace(self.clock.get() + 1)
    }

    /// Notes an operation with no answer, and gives its place.
    pub fn begin(&self, input: Input) -> usize {
        let operations = &mut *self.operations.borrow_mut();
        operations.push(Operation {
            client_id: None,
            call_time: self.tick(),
            return_time: i64::MAX,
            op: (input, Output::Unknown),
            metadata: None,
        });
        operations.len() - 1
    }

    pub async fn record(&self, worker: &Worker, input: Input) {
        let place = self.begin(input.clone());
        let result = perform(worker, &input).await;
        self.errors.borrow_mut().extend(result.as_ref().err());
        let operation = &mut self.operations.borrow_mut()[place];
        if result != Err(Error::InDoubt) {
            (operation.op.1, operation.return_time) =
                (result.unwrap_or(Output::Refused), self.tick());
        }
    }
}

pub fn blob(id: u32, len: u32) -> Value {
    Value::Blob { id, len }
}

pub async fn perform(worker: &Worker, input: &Input) -> Result<Output, Error> {
    let keys_of =
        |keys: &[usize]| keys.iter().map(|&key| worker.key(KEYS[key])).collect::<Vec<_>>();
    let value_of = |entry: &Entry<'_>| entry.value().map(Value::from_bytes);
    let (mut keys, load) = match input {
        Input::FlushAll => return worker.flush_all().await.map(|()| Output::Done),
        Input::Get(keys) if keys.len() == 1 => {
            let mut keys = keys_of(keys);
            worker.prefetch(&mut keys);
            worker.thread().yield_now().await;
            let mut value = None;
            if worker.thread().node() != NodeId(1) {
                worker
                    .read_each(&[(&keys[0], Load::Value)], |_, entry| value = Some(value_of(entry)))
                    .await?;
            }
            if value.is_none() {
                value = Some(value_of(&worker.read(&keys[0], Load::Value).await?));
            }
            return Ok(Output::Values(value.into_iter().collect()));
        }
        Input::Get(keys) => {
            let collect = |entries: &mut Entries<'_, '_>| {
                Output::Values(entries.iter().map(value_of).collect())
            };
            return worker.read_many(&keys_of(keys), Load::Value, collect).await;
        }
        Input::Set(keys, _) | Input::Delete(keys) => (keys_of(keys), Load::Presence),
        Input::Incr(key) => (keys_of(&[*key]), Load::Value),
    };
    let decide = |entries: &mut Entries<'_, '_>| commands::decide(input, entries);
    // The server tries this first. It only ever succeeds on mapped memory.
    if keys.len() == 1 && worker.thread().is_mapped(keys[0].primary()) {
        worker.prefetch(&mut keys);
        let mut output = None;
        let each = |entry: &mut Entry<'_>| output = Some(decide(&mut Entries::one(entry)));
        if let Some(outcome) = worker.write_at_once(&keys[0], load, &mut Entry::default(), each) {
            return outcome.map(|()| output.expect("it has decided"));
        }
    }
    if let [key] = &keys[..]
        && let Some(outcome) = commands::forward(worker, key, load, input).await
    {
        return outcome;
    }
    // The way that a pipeline's writes take. The key beside it is written back as it is.
    if let ([key], true) = (&keys[..], worker.thread().id().thread.0 == 1) {
        let beside =
            KEYS.iter().find(|&&name| name != key.bytes()).map(|name| worker.key(name)).unwrap();
        let (mut output, mut done) = (None, 0);
        let each = |index, entry: &mut Entry<'_>| {
            if index == 0 {
                output = Some(decide(&mut Entries::one(entry)));
            } else if let Some(value) = entry.value().map(<[u8]>::to_vec) {
                entry.set_with(value, entry.attributes());
            }
        };
        worker.write_each(&[(key, load), (&beside, Load::Value)], &mut done, each).await?;
        if let Some(output) = output.filter(|_| done & 1 == 1) {
            return Ok(output);
        }
    }
    match &keys[..] {
        [key] => worker.write(key, load, |entry| decide(&mut Entries::one(entry))).await,
        keys => worker.write_many(keys, load, decide).await,
    }
}

/// A failure names its seed, and `LOCO_SEED` with that value starts there. `LOCO_EFFORT` multiplies `count`.
pub fn seeds(count: u64) -> Range<u64> {
    let first = locokv_testing::seed();
    first..first + locokv_testing::with_effort(count as usize) as u64
}

/// Fails unless a planted bug makes some history not linearizable.
pub fn assert_caught(simulate: impl Fn(u64) -> Verdict) {
    assert_some_seed(simulate, |verdict| verdict == Some(Verdict::NotLinearizable));
}

/// As [`assert_caught`], for any problem, even a panic.
pub fn assert_fails(simulate: impl Fn(u64) -> Verdict) {
    assert_some_seed(simulate, |verdict| verdict != Some(Verdict::Linearizable));
}

/// As [`assert_caught`], for a problem whose description has these words.
pub fn assert_found(words: &str, simulate: impl Fn(u64) -> Verdict) {
    assert_some_seed(
        simulate,
        |verdict| matches!(verdict, Some(Verdict::Other(problem)) if problem.contains(words)),
    );
}

/// Any planted bug may break an assertion before the checker gets its turn. The verdict is then `None`.
fn assert_some_seed(
    simulate: impl Fn(u64) -> Verdict,
    is_wanted: impl Fn(Option<Verdict>) -> bool,
) {
    let is_caught = |seed| is_wanted(catch_unwind(AssertUnwindSafe(|| simulate(seed))).ok());
    let seed =
        (locokv_testing::seed()..).take(10_000).enumerate().find(|&(_, seed)| is_caught(seed));
    let (tries, seed) = seed.expect("the checker notices");
    println!("caught after {tries} seeds");
    assert!(is_caught(seed), "the failure replays");
}
