//! Creating collections without touching those that exist, which no command does by itself.

use std::collections::BTreeSet;

use locokv_client::{Client, Command, Error, Reply};

use crate::transfer::bytes::Bytes;

pub const CHANGED: &str = "another client changed the key meanwhile";
/// A watch also fails when a node joins or leaves.
const MAX_TRIES: usize = 4;

/// A key, and the commands that build it from nothing.
pub struct Creation<'a> {
    pub key: &'a Bytes,
    pub commands: Vec<Command>,
}

/// Runs the creations in one transaction. Gives each one's replies, or `None` if its key is kept.
/// After [`Error::Refused`], none has run.
pub async fn create(
    client: &mut Client,
    creations: &[Creation<'_>],
    replaces: bool,
) -> Result<Vec<Option<Vec<Reply>>>, Error> {
    for _ in 0..MAX_TRIES {
        let is_free =
            if replaces { vec![true; creations.len()] } else { watch(client, creations).await? };
        let mut commands = Vec::new();
        for (creation, _) in creations.iter().zip(&is_free).filter(|(_, is_free)| **is_free) {
            commands.push(Command::new("DEL").arg(creation.key));
            commands.extend_from_slice(&creation.commands);
        }
        let replies = client.transaction(&commands).await?;
        if let Some(replies) = replies.or(commands.is_empty().then(Vec::new)) {
            let mut replies = replies.into_iter();
            let own = |(creation, is_free): (&Creation<'_>, bool)| {
                is_free.then(|| replies.by_ref().skip(1).take(creation.commands.len()).collect())
            };
            return Ok(creations.iter().zip(is_free).map(own).collect());
        }
    }
    Err(Error::Refused(CHANGED.into()))
}

/// Runs a transaction that watches nothing.
pub async fn run(client: &mut Client, commands: &[Command]) -> Result<Vec<Reply>, Error> {
    client.transaction(commands).await?.ok_or(Error::Interrupted)
}

/// Fails with the first refusal among a transaction's replies.
pub fn accepted(replies: Vec<Reply>) -> Result<Vec<Reply>, Error> {
    Reply::Array(replies).parse()
}

/// Watches the keys, and gives for each whether it is absent and comes for the first time.
async fn watch(client: &mut Client, creations: &[Creation<'_>]) -> Result<Vec<bool>, Error> {
    let keys = || creations.iter().map(|creation| creation.key);
    let mut questions = vec![Command::new("WATCH").args(keys())];
    questions.extend(keys().map(|key| Command::new("EXISTS").arg(key)));
    match Reply::Array(client.pipeline(&questions).await?).parse::<Vec<bool>>() {
        Ok(answers) => {
            let mut seen = BTreeSet::new();
            Ok(keys().zip(&answers[1..]).map(|(key, exists)| seen.insert(key) && !exists).collect())
        }
        Err(error) => {
            // An EXEC ends the watch, also one that was refused.
            let _ = client.transaction(&[]).await;
            Err(error)
        }
    }
}
