//! All that `locokv_server::store` has been released with, used as a program would use it.

use std::time::Duration;

use loco_core::{Config, NodeId};
use locokv_server::store::{
    Entries, Entry, Error, Key, Load, MAX_KEY_BYTES, Options, Store, Worker,
};

fn is_shared_by_threads<T: Clone + Send + Sync>(_: &T) {}

fn values(entries: &mut Entries<'_, '_>) -> Vec<Option<Vec<u8>>> {
    entries.iter().map(|entry| entry.value().map(<[u8]>::to_vec)).collect()
}

async fn use_every_method(store: &Store, worker: Worker) -> Result<(), Error> {
    let mut keys: [Key<'_>; 2] = [worker.key(b"a"), worker.key(b"b")];
    worker.prefetch(&mut keys);
    is_shared_by_threads(&keys[0]);

    let insert = |entry: &mut Entry<'_>| (entry.exists(), entry.set(b"1")).0;
    assert!(!worker.write(&keys[0], Load::Presence, insert).await?);
    assert_eq!(worker.read(&keys[0], Load::Value).await?.value(), Some(&b"1"[..]));

    let rename = |entries: &mut Entries<'_, '_>| {
        let value = entries[0].value().unwrap().to_vec();
        entries[1].set(value);
        entries[0].delete();
    };
    worker.write_many(&keys, Load::Value, rename).await?;
    assert_eq!(worker.read_many(&keys, Load::Value, values).await?, [None, Some(b"1".to_vec())]);
    assert_eq!(store.key_count(), 1);

    let set = |len: usize| move |entry: &mut Entry<'_>| entry.set(vec![0; len]);
    let long_key = vec![0; MAX_KEY_BYTES + 1];
    for (key, len, error) in [
        (&worker.key(&long_key), 1, Error::KeyTooLong),
        (&keys[0], 3 << 20, Error::ValueTooLong),
        (&keys[0], 2 << 20, Error::Full(NodeId(1))),
    ] {
        assert_eq!(worker.write(key, Load::Presence, set(len)).await, Err(error));
    }

    worker.flush_all().await?;
    assert_eq!((store.key_count(), Entry::default().exists()), (0, false));
    Ok(())
}

#[test]
fn a_program_written_for_the_first_release_builds_and_runs() {
    let mut options = Options::new(2 << 20);
    options.arena_bytes /= 2;
    (options.workers, options.max_value_bytes) = (2, 2 << 20);
    options.timeout = Duration::from_secs(60);
    let store = Store::open(Config::alone(NodeId(1)), options, |_missing| {}).unwrap();
    is_shared_by_threads(&store);
    assert!(store.worker(2).is_err());
    let (mut driver, worker) = store.worker(1).unwrap();
    driver.block_on(use_every_method(&store, worker.clone())).unwrap();
}
