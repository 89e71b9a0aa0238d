//! Settings from the environment. `LOCOKV_NODE_DATA_DIR` stands for `data_dir` under `[node]`, and
//! wins over the file.

use std::ffi::OsString;

use toml::Value;

use super::keys::{TABLES, keys_of, nearest};

const PREFIX: &str = "LOCOKV_";
/// The keys that are not text. A password of digits must stay text, so the value cannot tell.
const BARE: [&str; 18] = [
    "arguments",
    "connections",
    "copies",
    "every_seconds",
    "gid_index",
    "id",
    "idle_seconds",
    "keepalive_seconds",
    "lease_ms",
    "pkey_index",
    "port",
    "protected_mode",
    "script_ms",
    "service_level",
    "slowlog_us",
    "threads",
    "timeout_ms",
    "traffic_class",
];

pub(super) struct Variable {
    pub name: String,
    /// A TOML document with just this setting.
    pub document: String,
}

/// Those of `variables` that name a table. It is an error if one names no key of that table.
pub(super) fn settings(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Vec<Variable>, String> {
    let mut settings = Vec::new();
    for (name, value) in variables {
        let name = name.to_string_lossy().into_owned();
        let Some(rest) = name.strip_prefix(PREFIX).map(str::to_lowercase) else { continue };
        let (table, key) = rest.split_once('_').unwrap_or_default();
        if !TABLES.contains(&table) {
            match misplaced(&rest, table, key) {
                Some(meant) => {
                    return Err(format!(
                        "{}: did you mean {}?",
                        name.escape_debug(),
                        meant.to_uppercase()
                    ));
                }
                None => continue,
            }
        }
        let known = keys_of(table);
        if !known.iter().any(|known| known == key) {
            // Kubernetes makes such names up for each service, which may well be `locokv-cluster`.
            if rest.contains("_port") || rest.contains("_service_") {
                continue;
            }
            let advice = nearest(key, &known).map_or(String::new(), |key| {
                format!(". Did you mean {}?", format!("{PREFIX}{table}_{key}").to_uppercase())
            });
            return Err(format!(
                "{}: [{table}] has no key `{}`{advice}",
                name.escape_debug(),
                key.escape_debug()
            ));
        }
        let value = value.to_str().ok_or("it is not UTF-8").and_then(|text| value_of(key, text));
        let document = format!(
            "[{table}]\n{key} = {}",
            value.map_err(|problem| format!("{name}: {problem}"))?
        );
        settings.push(Variable { name, document });
    }
    Ok(settings)
}

/// The variable for a key whose table was left out or misspelt.
fn misplaced(rest: &str, table: &str, key: &str) -> Option<String> {
    // These are locokv-ycsb's and Kubernetes's.
    if rest == "secret" || rest == "port" {
        return None;
    }
    let has = |table: &str, key: &str| keys_of(table).iter().any(|known| known == key);
    let tables = TABLES.map(String::from);
    let misspelt = nearest(table, &tables)
        .filter(|table| key != "port" && has(table, key))
        .map(|table| (table, key));
    let (table, key) = misspelt
        .or(TABLES.into_iter().find(|table| has(table, rest)).map(|table| (table, rest)))?;
    Some(format!("{PREFIX}{table}_{key}"))
}

fn value_of(key: &str, text: &str) -> Result<Value, &'static str> {
    if key == "peers" {
        let peer = |item: &str| {
            let (id, address) = item.split_once('=')?;
            let fields = [
                ("id".into(), Value::Integer(id.trim().parse().ok()?)),
                ("addr".into(), address.into()),
            ];
            Some(Value::Table(fields.into_iter().collect()))
        };
        let peers = text.split(',').map(peer).collect::<Option<_>>();
        peers.map(Value::Array).ok_or("write the peers as 1=host:port,2=host:port")
    } else if BARE.contains(&key) {
        let text = text.trim().to_lowercase();
        Ok(text
            .parse()
            .map(Value::Integer)
            .or_else(|_| text.parse().map(Value::Boolean))
            .unwrap_or(text.into()))
    } else {
        Ok(text.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::parse::parse;

    #[test]
    fn every_key_that_is_not_text_is_listed() {
        for (table, key) in
            TABLES.iter().flat_map(|table| keys_of(table).into_iter().map(move |key| (table, key)))
        {
            let problem = parse(&format!("[{table}]\n{key} = '1'"), &[]).err();
            let wants_other =
                problem.is_some_and(|problem| problem.contains("invalid type: string"));
            assert_eq!(wants_other, BARE.contains(&&*key) || key == "peers", "{key}");
        }
    }
}
