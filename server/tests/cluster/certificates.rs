//! What the server, `doctor` and the command line say of certificates that will not do.

mod host_only {
    use std::path::PathBuf;
    use std::process::Command;

    use tempfile::TempDir;

    use crate::harness::*;

    const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem";
    const AUTHORITY: &str = "[ca]\ndefault_ca = own\n[own]\ndatabase = index\nnew_certs_dir = .\n\
        rand_serial = yes\ndefault_md = sha256\ncopy_extensions = copy\npolicy = any\n[any]\nCN = supplied\n";

    /// A node's place, and a directory with its `certificate.pem` and `key.pem`.
    struct Site(Cluster, TempDir);

    impl Site {
        /// Runs `openssl` for each of `lines`, in which `HOST` stands for the node's.
        fn new(lines: &[String]) -> Self {
            let site = Self(Cluster::plan(), TempDir::new().unwrap());
            std::fs::write(site.file("authority.cnf"), AUTHORITY).unwrap();
            std::fs::write(site.file("index"), "").unwrap();
            for line in lines.iter().map(|line| line.replace("HOST", &site.0.host)) {
                let outcome = outcome_of(
                    Command::new("openssl").args(line.split(' ')).current_dir(&site.1),
                    b"",
                );
                assert_eq!(outcome.0, 0, "{outcome:?}");
            }
            site
        }

        fn self_signed(options: &str) -> Self {
            Self::new(&[format!(
                "req -x509 {NEW_KEY} -subj /CN=HOST -out certificate.pem{options}"
            )])
        }

        fn valid_in(year: u32) -> Self {
            Self::new(&[
                format!("req {NEW_KEY} -subj /CN=HOST -addext subjectAltName=IP:HOST -out request"),
                format!(
                    "ca -batch -notext -config authority.cnf -selfsign -keyfile key.pem -in request \
                     -startdate {year}0101000000Z -enddate {year}1231000000Z -out certificate.pem"
                ),
            ])
        }

        fn file(&self, name: &str) -> PathBuf {
            self.1.path().join(name)
        }

        fn server(&self, arguments: &[&str]) -> Command {
            let (certificate, key) = (self.file("certificate.pem"), self.file("key.pem"));
            let config = format!(
                "[node]\nresp = '{}'\nmemory = '4mb'\n[tls]\ncertificate = {certificate:?}\nkey = {key:?}",
                self.0.address(1)
            );
            let mut server = Command::new(SERVER);
            server.args(arguments).arg("--config").arg(self.0.write(&config));
            server
        }

        /// Asserts that `--check` and `doctor` end with `status`, and that both say `words`.
        fn assert_judged(&self, status: i32, words: &str) {
            for action in ["--check", "doctor"] {
                let (code, output, stderr) = outcome_of(&mut self.server(&[action]), b"");
                let said = output + &stderr;
                assert!(
                    code == status && said.contains(words),
                    "{action} ended with {code}: {said}"
                );
            }
        }

        /// Starts the node, and asserts that a client that trusts `trusted` refuses it with `words`.
        fn assert_refused(&self, trusted: &Self, words: &str) -> Process {
            let node = Process::spawn(&mut self.server(&["--log-level", "debug"]));
            node.await_log("is serving");
            let mut cli = aimed(program("locokv-cli"), &self.0, 1);
            cli.args(["--tls", "--cacert"]).arg(trusted.file("certificate.pem")).arg("PING");
            let (status, _, stderr) = outcome_of(&mut cli, b"");
            assert!(status == 1 && stderr.contains(words) && !stderr.contains('('), "{stderr}");
            node
        }
    }

    #[test]
    fn a_certificate_out_of_its_dates_fails_the_checks_and_its_node_starts_with_a_warning() {
        for (year, server_says, client_says) in [
            (2020, "expired at 2020-12-31T00:00:00Z", "days ago. Renew it"),
            (2120, "is not valid until 2120-01-01T00:00:00Z", "is not valid for another"),
        ] {
            let site = Site::valid_in(year);
            site.assert_judged(1, server_says);
            assert!(site.assert_refused(&site, client_says).log().contains(server_says));
        }
    }

    #[test]
    fn a_certificate_that_is_not_a_server_s_is_explained_on_both_sides() {
        for (options, words) in [
            ("", "as a plain `openssl req -x509` makes it"),
            (" -addext basicConstraints=CA:FALSE", "names no host"),
        ] {
            let site = Site::self_signed(options);
            site.assert_judged(0, words);
            site.assert_refused(&site, words).await_log("the client has refused the certificate");
        }
    }

    #[test]
    fn another_authority_name_or_key_is_explained() {
        let [site, other] = [(); 2].map(|()| {
            Site::self_signed(
                " -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:kv1.example",
            )
        });
        site.assert_refused(&other, "not signed by an authority that is trusted here");
        site.assert_refused(&site, "It is for \"kv1.example\".");
        std::fs::copy(other.file("key.pem"), site.file("key.pem")).unwrap();
        site.assert_judged(1, "the key is not that of the first certificate");
    }
}
