//! The replies that hold a key's elements.

use locokv_client::{Client, Command, Error, FromReply, Reply};

use crate::transfer::value::{Kind, Value};

/// An array of names and values by turns.
pub struct Pairs<First, Second>(pub Vec<(First, Second)>);

impl<First: FromReply, Second: FromReply> FromReply for Pairs<First, Second> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        let (mut items, mut pairs) = (reply.parse::<Vec<Reply>>()?.into_iter(), Vec::new());
        while let Some(first) = items.next() {
            pairs.push((first.parse()?, items.next().unwrap_or(Reply::Nil).parse()?));
        }
        Ok(Self(pairs))
    }
}

impl Pairs<String, Reply> {
    /// A field that this server's version lacks is nil.
    pub fn field<T: FromReply>(&self, name: &str) -> Result<T, Error> {
        let found = self.0.iter().find(|(own, _)| own == name);
        found.map_or(Reply::Nil, |(_, value)| value.clone()).parse()
    }
}

/// A string, or the elements of any collection but a stream.
pub fn value(kind: Kind, reply: Reply) -> Result<Value, Error> {
    Ok(match kind {
        Kind::String => Value::String(reply.parse()?),
        Kind::Hash => Value::Hash(reply.parse::<Pairs<_, _>>()?.0),
        Kind::List => Value::List(reply.parse()?),
        Kind::Set => Value::Set(reply.parse()?),
        Kind::SortedSet => Value::SortedSet(reply.parse::<Pairs<_, _>>()?.0),
        Kind::Stream => unreachable!("a stream takes several replies"),
    })
}

pub fn exactly<const COUNT: usize>(replies: Vec<Reply>) -> Result<[Reply; COUNT], Error> {
    replies.try_into().map_err(|replies| Error::Unexpected(Reply::Array(replies)))
}

/// `TIME` in milliseconds.
pub fn time_ms(reply: Reply) -> Result<u64, Error> {
    reply.parse().map(|(seconds, micros): (u64, u64)| seconds * 1000 + micros / 1000)
}

/// A transaction that runs `reads` and then asks for the key's type.
pub fn at_one_moment(key: impl AsRef<[u8]>, reads: Vec<Command>) -> Vec<Command> {
    let end = [Command::new("TYPE").arg(key), Command::new("EXEC")];
    [Command::new("MULTI")].into_iter().chain(reads).chain(end).collect()
}

/// The replies to the reads of such a transaction, unless the key has ceased to be a `kind`.
pub fn if_still(kind: Kind, transaction: Vec<Reply>) -> Result<Option<Vec<Reply>>, Error> {
    let mut replies = Vec::new();
    // The first refusal says more than EXECABORT does.
    for reply in transaction {
        if let Reply::Array(outcome) = reply.parse()? {
            replies = outcome;
        }
    }
    let name: String = replies.pop().unwrap_or(Reply::Nil).parse()?;
    Ok((Kind::named(&name) == Some(kind)).then_some(replies))
}

pub async fn read_if_still(
    client: &mut Client,
    key: impl AsRef<[u8]>,
    kind: Kind,
    reads: Vec<Command>,
) -> Result<Option<Vec<Reply>>, Error> {
    if_still(kind, client.pipeline(&at_one_moment(key, reads)).await?)
}
