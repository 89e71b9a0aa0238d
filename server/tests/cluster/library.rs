//! `locokv-client` on a real cluster.

mod host_only {
    use std::cell::Cell;
    use std::time::Duration;

    use futures_util::future::{join, join_all};
    use locokv_client::{Client, Command, Error, Options, Reply};

    use crate::harness::*;

    async fn connect(cluster: &Cluster, first: usize, options: Options) -> Client {
        Client::connect((0..3).map(|step| cluster.address((first + step - 1) % 3 + 1)), options)
            .await
            .unwrap()
    }

    #[tokio::test]
    async fn typed_commands_pipelines_and_transactions_work() {
        let cluster = Cluster::start();
        let (mut client, mut other) = (
            connect(&cluster, 1, Options::default()).await,
            connect(&cluster, 2, Options::default()).await,
        );
        client.set_many(&[("a", "1"), ("b", "text")]).await.unwrap();
        assert_eq!(client.increment("a", 41).await.unwrap(), 42);
        assert_eq!(
            client.get_many::<String>(&["b", "absent"]).await.unwrap(),
            [Some("text".into()), None]
        );
        assert!(
            matches!(client.increment("b", 1).await, Err(Error::Refused(text)) if text.starts_with("ERR"))
        );
        assert!(!client.set_if_absent("b", "", Some(Duration::from_secs(9))).await.unwrap());
        client.set_for("c", [0, 255], Duration::from_secs(100)).await.unwrap();
        assert!(client.expire("a", Duration::from_secs(100)).await.unwrap());
        assert_eq!(client.delete(&["b", "c", "absent"]).await.unwrap(), 2);

        // More than the sockets hold, in both directions.
        let echoes = vec![Command::new("ECHO").arg(vec![7; 64 << 10]); 500];
        assert!(
            client.pipeline(&echoes).await.unwrap() == vec![Reply::Bulk(vec![7; 64 << 10]); 500]
        );

        let raise = [Command::from_iter(["INCR", "a"])];
        client.watch(&["a"]).await.unwrap();
        assert_eq!(other.transaction(&raise).await.unwrap(), Some(vec![Reply::Integer(43)]));
        assert_eq!(client.transaction(&raise).await.unwrap(), None);
        assert!(
            matches!(client.transaction(&[Command::new("NONSENSE")]).await, Err(Error::Refused(text)) if text.contains("unknown"))
        );
    }

    #[tokio::test]
    async fn a_stalled_node_leaves_a_write_in_doubt_and_a_lost_watch_runs_nothing() {
        let cluster = Cluster::start();
        let options = Options::default().database(4).timeout(Duration::from_secs(1));
        let [mut reader, mut writer, mut watcher] =
            join_all([(); 3].map(|()| connect(&cluster, 1, options.clone())))
                .await
                .try_into()
                .unwrap();
        writer.set("n", "1").await.unwrap();
        watcher.watch(&["n"]).await.unwrap();
        cluster.nodes[0].freeze();
        assert!(matches!(writer.increment("n", 1).await, Err(Error::InDoubt(_))));
        assert_eq!(reader.get("n").await.unwrap(), Some(1i64));
        assert_eq!(watcher.get("n").await.unwrap(), Some(1i64));
        assert_eq!(watcher.transaction(&[Command::from_iter(["INCR", "n"])]).await.unwrap(), None);
        assert_eq!(writer.increment("n", 10).await.unwrap(), 11);
    }

    #[tokio::test]
    async fn a_dropped_call_or_an_outage_lets_no_transaction_run_twice_or_unwatched() {
        let cluster = Cluster::plan();
        let config = format!("[node]\nresp = '{}'", cluster.address(1));
        let node = cluster.spawn(&config);
        node.await_log("is serving");
        let mut client = Client::connect([cluster.address(1)], Options::default()).await.unwrap();
        let raise = [Command::from_iter(["INCR", "n"])];
        client.pipeline(&[Command::new("MULTI"), raise[0].clone()]).await.unwrap();
        node.freeze();
        assert!(
            tokio::time::timeout(Duration::from_millis(50), client.call(&Command::new("EXEC")))
                .await
                .is_err()
        );
        node.signal(rustix::process::Signal::CONT);
        assert!(!client.is_queueing());

        client.watch(&["n"]).await.unwrap();
        drop(node);
        assert_eq!(client.transaction(&raise).await.unwrap(), None);
        assert!(matches!(client.transaction(&raise).await, Err(Error::Connect { .. })));
    }

    #[tokio::test]
    async fn clients_under_load_carry_on_through_a_death_and_repeat_no_write() {
        let mut cluster = Cluster::start();
        let mut clients =
            join_all((0..9).map(|number| connect(&cluster, 1 + number % 3, Options::default())))
                .await;
        let (rounds, is_over) = ([const { Cell::new(0) }; 9], Cell::new(false));
        let work = async |(number, client): (usize, &mut Client)| {
            let (key, mut known, mut doubts) = (format!("counter{number}"), 0, 0);
            while !is_over.get() {
                let most = match client.increment(&key, 1).await {
                    Ok(sum) => {
                        assert_eq!(sum, known + 1);
                        known = sum;
                        sum
                    }
                    Err(Error::InDoubt(_)) => {
                        doubts += 1;
                        known + 1
                    }
                    Err(error) => panic!("{error}"),
                };
                let read = client.get(&key).await.unwrap().unwrap_or(0i64);
                assert!((known..=most).contains(&read));
                known = read;
                rounds[number].update(|rounds| rounds + 1);
            }
            assert!(doubts <= 1);
        };
        let await_progress = async || {
            rounds.iter().for_each(|rounds| rounds.set(0));
            while rounds.iter().any(|rounds| rounds.get() < 200) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let kill = async {
            await_progress().await;
            cluster.kill(1);
            await_progress().await;
            is_over.set(true);
        };
        join(join_all(clients.iter_mut().enumerate().map(work)), kill).await;
    }
}
