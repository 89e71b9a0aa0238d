//! Job queues, with producers on one node and workers on another. `scripts/install-clients` fetches them.

mod host_only {
    use crate::applications::assert_passes;

    #[test]
    fn celery_runs_delays_and_retries_jobs() {
        assert_passes("celery_jobs.py");
    }

    #[test]
    fn rq_runs_delays_and_retries_jobs() {
        assert_passes("rq_jobs.py");
    }

    #[test]
    fn sidekiq_runs_delays_and_retries_jobs() {
        assert_passes("sidekiq_jobs.rb");
    }

    #[test]
    fn bullmq_runs_delays_and_retries_jobs() {
        assert_passes("bullmq_jobs.cjs");
    }

    #[test]
    fn bull_runs_delays_and_retries_jobs() {
        assert_passes("bull_jobs.cjs");
    }

    #[test]
    fn dramatiq_runs_delays_and_retries_jobs() {
        assert_passes("dramatiq_jobs.py");
    }

    #[test]
    fn huey_runs_delays_and_retries_jobs() {
        assert_passes("huey_jobs.py");
    }
}

mod not_in_guest {
    use rustix::process::Signal;

    use crate::applications::client_program;
    use crate::harness::*;

    #[test]
    fn killing_a_node_under_bullmq_loses_no_acknowledged_job_and_leaves_no_worker_blocked() {
        let mut cluster = Cluster::plan().with_memory("64MiB").launch();
        let mut program = Process::spawn(&mut client_program("bullmq_failover.cjs", &cluster));
        program.await_log("loaded");
        cluster.kill(3);
        cluster.await_members(&[1, 2]);
        program.signal(Signal::USR2);
        assert!(program.exit().success());
        assert_eq!(program.log(), "loaded\npassed\n");
    }
}
