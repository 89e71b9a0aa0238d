//! The type and the size of each key, which decide how it is read.

use locokv_client::{Client, Command, Error};

use crate::transfer::bytes::Bytes;
use crate::transfer::progress::{GONE, Progress};
use crate::transfer::record::BATCH_BYTES;
use crate::transfer::value::Kind;

/// A collection within both limits is read with one command.
const SMALL_LENGTH: u64 = 1000;
const SMALL_BYTES: u64 = 1 << 20;
/// What an element is taken to need where a server refuses `MEMORY USAGE`.
const GUESSED_ELEMENT_BYTES: u64 = 8 << 10;

pub struct Surveyed {
    pub key: Bytes,
    pub kind: Kind,
    pub length: u64,
    pub is_small: bool,
}

/// The keys that can be copied, in batches whose small keys fit in memory together.
pub async fn in_batches(
    client: &mut Client,
    keys: Vec<Bytes>,
    progress: &Progress,
) -> Result<Vec<Vec<Surveyed>>, Error> {
    let types: Vec<_> = keys.iter().map(|key| Command::new("TYPE").arg(key)).collect();
    let (mut known, mut questions) = (Vec::new(), Vec::new());
    for (key, name) in keys.into_iter().zip(client.pipeline(&types).await?) {
        let name: String = name.parse()?;
        match Kind::named(&name) {
            Some(kind) => {
                questions.push(Command::new(kind.length_command()).arg(&key));
                if kind != Kind::String {
                    questions.push(Command::from_iter(["MEMORY", "USAGE"]).arg(&key));
                }
                known.push((key, kind));
            }
            None if name == "none" => progress.count_skipped(GONE),
            None => progress.count_skipped(&format!("of type {name}, which LocoKV does not have")),
        }
    }
    let mut answers = client.pipeline(&questions).await?.into_iter();
    let mut next_number = || answers.next().and_then(|answer| answer.parse::<u64>().ok());
    let (mut batches, mut batch_bytes) = (Vec::new(), BATCH_BYTES as u64);
    for (key, kind) in known {
        let length = next_number().unwrap_or(u64::MAX);
        let (bytes, is_small) = if kind == Kind::String {
            (length, true)
        } else {
            let bytes = next_number().unwrap_or(length.saturating_mul(GUESSED_ELEMENT_BYTES));
            (bytes, length <= SMALL_LENGTH && bytes <= SMALL_BYTES)
        };
        if batch_bytes >= BATCH_BYTES as u64 {
            batches.push(Vec::new());
            batch_bytes = 0;
        }
        batch_bytes = batch_bytes.saturating_add(if is_small { bytes } else { 0 });
        let batch = batches.last_mut().expect("one has begun");
        batch.push(Surveyed { key, kind, length, is_small });
    }
    Ok(batches)
}
