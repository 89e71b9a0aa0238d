//! Names and values by turns, as commands take them and RESP2 gives them.

use crate::command::Command;
use crate::error::Error;
use crate::from_reply::FromReply;
use crate::reply::Reply;

pub(super) fn append(command: Command, pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) -> Command {
    pairs.iter().fold(command, |command, (name, value)| command.arg(name).arg(value))
}

pub(super) fn parse<Name: FromReply, Value: FromReply>(
    items: Vec<Reply>,
) -> Result<Vec<(Name, Value)>, Error> {
    if !items.len().is_multiple_of(2) {
        return Err(Error::Unexpected(Reply::Array(items)));
    }
    let (mut items, mut pairs) = (items.into_iter(), Vec::new());
    while let Some((name, value)) = items.next().zip(items.next()) {
        pairs.push((name.parse()?, value.parse()?));
    }
    Ok(pairs)
}
