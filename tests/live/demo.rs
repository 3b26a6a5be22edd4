//! The demo, with and without the right to make namespaces.

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::support::lab::{Lab, with_retries};
use crate::support::program::{LAYERGATE, Running, command, json};

#[test]
#[ignore = "needs root, setpriv and a kernel that gives users namespaces"]
fn a_plain_user_gets_a_live_comparison() {
    with_retries(|| {
        let (_turn, folder) = (Lab::new(), tempfile::tempdir().unwrap());
        // The user may not be able to reach the build folder.
        let copy = folder.path().join("program");
        std::fs::copy(LAYERGATE, &copy).unwrap();
        std::fs::set_permissions(folder.path(), std::fs::Permissions::from_mode(0o755)).unwrap();
        let result = json(&mut command(&format!(
            "setpriv --reuid=65534 --regid=65534 --clear-groups {} demo --json",
            copy.display()
        )));
        let score = |policy: &str, key: &str| result["policies"][policy][key].as_f64().unwrap();
        assert_eq!((&result["virtual"], &result["io"]), (&false.into(), &"packet".into()));
        assert!(
            score("default", "base_playable") >= 0.99 && score("default", "link_useful") >= 0.9
        );
        assert!(score("fifo", "link_useful") < 0.3 && score("diffserv", "link_useful") < 0.3);
    });
}

#[test]
#[ignore = "needs root"]
fn ctrl_c_ends_it_at_once() {
    let _turn = Lab::new();
    let mut demo = Running::start(&mut command("layergate demo"));
    demo.line_after("[1/3]");
    assert!(demo.said.contains("between network namespaces"));
    demo.signal(Signal::SIGINT);
    let output = demo.finish();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && said.contains("Stopped") && !said.contains("[2/3]"),
        "{said}"
    );
}

#[test]
#[ignore = "needs root and util-linux"]
fn without_namespaces_it_runs_in_virtual_time_and_says_so() {
    // In a user namespace that does not map its user, a process may make no further one.
    let output = Running::start(&mut command("unshare --user layergate demo")).finish();
    let (said, shown) =
        (String::from_utf8_lossy(&output.stderr), String::from_utf8_lossy(&output.stdout));
    assert!(
        output.status.success()
            && said.contains("not to be had")
            && shown.contains("in virtual time"),
        "{said}"
    );
}
