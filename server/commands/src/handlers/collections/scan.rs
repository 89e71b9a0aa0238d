//! The options of SCAN and its kin, and the reply of those that scan one key.

use locokv_resp::{Arguments, Reply};
use locokv_types::Result;

use super::gathered::Gathered;
use crate::arguments::{integer, parse_cursor, word};
use crate::dispatch::Outcome;
use crate::glob;
use crate::refusal::Refusal;
use crate::session::Session;

pub(crate) struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub count: u64,
    pub type_name: Option<&'a [u8]>,
}

/// What one step of a scan has found: each member that matches, and then its value if it has one.
pub(crate) struct Matches<'a, 's> {
    pattern: &'a [u8],
    words: Gathered<'s, ()>,
}

impl<'a> ScanOptions<'a> {
    pub fn parse(arguments: Arguments<'a>, first: usize) -> std::result::Result<Self, Refusal> {
        let (mut options, mut rest) =
            (Self { pattern: b"*", count: 10, type_name: None }, arguments.from(first));
        while let Some(option) = rest.next() {
            match (&word(option)[..], rest.next().ok_or(Refusal::Syntax)?) {
                (b"match", given) => options.pattern = glob::checked(given)?,
                (b"type", given) if first == 2 => options.type_name = Some(given),
                (b"count", given) => {
                    options.count = u64::try_from(integer(given)?)
                        .ok()
                        .filter(|&count| count > 0)
                        .ok_or(Refusal::Syntax)?
                }
                _ => return Err(Refusal::Syntax),
            }
        }
        Ok(options)
    }
}

impl Matches<'_, '_> {
    /// Adds a member if it matches, and gives whether it does.
    pub fn offer(&mut self, member: &[u8]) -> Result<bool> {
        let is_match = glob::matches(self.pattern, member);
        if is_match { self.words.push(member, ()).map(|()| true) } else { Ok(false) }
    }

    pub fn add_value(&mut self, value: &[u8]) -> Result<()> {
        self.words.push(value, ())
    }
}

/// The whole command. `open` gives the collection unless it is empty, and `step` is given the cursor and
/// the count, and gives the next cursor.
pub(crate) fn reply_scan<C>(
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
    session: &Session,
    open: impl FnOnce() -> Result<Option<C>>,
    step: impl FnOnce(&C, u64, u64, &mut Matches<'_, '_>) -> Result<u64>,
) -> Outcome {
    let (cursor, mut found) =
        (parse_cursor(&arguments[2])?, Matches { pattern: b"", words: Gathered::new(session) });
    let mut next = 0;
    if let Some(collection) = open()? {
        let options = ScanOptions::parse(arguments, 3)?;
        found.pattern = options.pattern;
        next = step(&collection, cursor, options.count, &mut found)?;
    }
    reply.array(2);
    reply.bulk(next.to_string());
    reply.array(found.words.len());
    found.words.iter().for_each(|(word, ())| reply.bulk(word));
    Ok(())
}
