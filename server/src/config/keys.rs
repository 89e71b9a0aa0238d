//! Which keys there are, and which one a person may have meant.

use super::file::File;

pub(super) const TABLES: [&str; 7] =
    ["node", "cluster", "verbs", "snapshots", "wal", "tls", "limits"];
/// Redis's names for what is here too.
const SYNONYMS: [(&str, &str); 14] = [
    ("appendfsync", "sync"),
    ("appendonly", "sync"),
    ("bind", "resp"),
    ("port", "resp"),
    ("client-output-buffer-limit", "subscriber_output"),
    ("dir", "data_dir"),
    ("maxclients", "connections"),
    ("maxmemory", "memory"),
    ("maxmemory-clients", "client_memory"),
    ("maxmemory-policy", "eviction"),
    ("notify-keyspace-events", "keyspace_events"),
    ("requirepass", "password"),
    ("save", "every_seconds"),
    ("tcp-keepalive", "keepalive_seconds"),
];

/// Serde lists a table's keys when it meets one that is not among them.
pub(super) fn keys_of(table: &str) -> Vec<String> {
    let refusal = toml::from_str::<File>(&format!("[{table}]\n_ = 0")).err();
    unknown_and_known(refusal.expect("no key has that name").message()).expect("it lists them").1
}

/// Serde's message, with a suggestion in place of its list if the key is a near miss.
pub(super) fn with_suggestion(message: &str) -> String {
    let Some((unknown, siblings)) = unknown_and_known(message) else { return message.into() };
    let meant =
        SYNONYMS.iter().find(|(theirs, _)| *theirs == unknown).map_or(unknown, |(_, ours)| ours);
    let elsewhere = || {
        let table = TABLES.iter().find(|table| keys_of(table).iter().any(|key| key == meant))?;
        Some(format!("`{meant}` under [{table}]"))
    };
    let suggestion = match nearest(meant, &siblings) {
        Some(key) if key == meant => Some(format!("`{key}`")),
        near => elsewhere().or(near.map(|key| format!("`{key}`"))),
    };
    suggestion.map_or(message.into(), |suggestion| {
        format!("unknown field `{unknown}`. Did you mean {suggestion}?")
    })
}

pub(super) fn nearest<'a>(given: &str, known: &'a [String]) -> Option<&'a str> {
    let given = given.to_lowercase().replace('-', "_");
    let distance = |key: &String| {
        let is_cut_short =
            given.len() > 3 && (key.starts_with(&given) || given.starts_with(key.as_str()));
        strsim::damerau_levenshtein(&given, key).min(if is_cut_short { 2 } else { usize::MAX })
    };
    known
        .iter()
        .min_by_key(|key| distance(key))
        .filter(|key| distance(key) <= 2.min(given.len() / 2))
        .map(String::as_str)
}

fn unknown_and_known(message: &str) -> Option<(&str, Vec<String>)> {
    let (unknown, rest) = message.strip_prefix("unknown field `")?.rsplit_once("`, expected ")?;
    Some((unknown, rest.split('`').skip(1).step_by(2).map(String::from).collect()))
}
