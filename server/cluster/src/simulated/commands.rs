//! The writes of a history: what each does to its entries, and forwarding one.

use bumpalo::Bump;
use locokv_resp::parse_integer;
use locokv_store::{Answer, Entries, Entry, Error, Executor, Forwarded, Key, Load, Worker};
use locokv_testing::history::{Input, Output, Value};

use super::collections;

/// Starts a forwarded operation on a collection.
pub const ON_COLLECTION: u8 = b'@';

/// Runs what [`encode`] has made.
pub struct HistoryExecutor;

pub fn decide(input: &Input, entries: &mut Entries<'_, '_>) -> Output {
    let existing = entries.iter().filter(|entry| entry.exists()).count();
    let (new, output) = match input {
        Input::Set(_, value) => (Some(*value), Output::Done),
        Input::Delete(_) => (None, Output::Integer(existing as i64)),
        _ => match entries[0].value().map_or(Some(0), parse_integer) {
            Some(number) => (Some(Value::Number(number + 1)), Output::Integer(number + 1)),
            None => return Output::NotANumber,
        },
    };
    for index in 0..entries.len() {
        match new {
            Some(value) => entries[index].set(value.to_bytes()),
            None => entries[index].delete(),
        }
    }
    output
}

/// `None` if the write is to be made one-sided.
pub async fn forward(
    worker: &Worker,
    key: &Key<'_>,
    load: Load,
    input: &Input,
) -> Option<Result<Output, Error>> {
    let mut writes = Forwarded::new(worker.forwarding_target(key, load)?);
    writes.push(key, load, key.size_hint(), |out| encode(input, out));
    match worker.forward(writes).await.get(0) {
        Answer::Done(b"done") => Some(Ok(Output::Done)),
        Answer::Done(reply) => {
            Some(Ok(parse_integer(reply).map_or(Output::NotANumber, Output::Integer)))
        }
        Answer::Declined => None,
        Answer::InDoubt => Some(Err(Error::InDoubt)),
    }
}

pub fn encode(input: &Input, out: &mut Vec<u8>) {
    match input {
        Input::Set(_, value) => out.extend([b'='].into_iter().chain(value.to_bytes())),
        Input::Delete(_) => out.push(b'-'),
        _ => out.push(b'+'),
    }
}

impl Executor for HistoryExecutor {
    fn execute<'a>(
        &self,
        command: &'a [u8],
        _: &'a Bump,
        entry: &mut Entry<'a>,
        replies: &mut Vec<u8>,
    ) -> bool {
        if let [ON_COLLECTION, encoded @ ..] = command {
            let (kind, input): (_, collections::Input) = postcard::from_bytes(encoded).unwrap();
            let output = input.run(kind, &mut Entries::one(entry));
            return output
                .map(|output| replies.extend(postcard::to_stdvec(&output).unwrap()))
                .is_ok();
        }
        let input = match command {
            [b'=', value @ ..] => Input::Set(vec![0], Value::from_bytes(value)),
            b"-" => Input::Delete(vec![0]),
            _ => Input::Incr(0),
        };
        match decide(&input, &mut Entries::one(entry)) {
            Output::Done => replies.extend(b"done"),
            Output::Integer(number) => replies.extend(number.to_string().bytes()),
            _ => replies.extend(b"not a number"),
        }
        true
    }
}
