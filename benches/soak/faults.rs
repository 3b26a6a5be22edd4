//! What goes wrong in one round. Each fault is over when its function returns.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::site::{Site, proxy_config, router_config};

/// It is told the number of the round.
type Fault = fn(&mut Site, u32);

pub const FAULTS: [(&str, Fault); 9] = [
    ("inside link flaps five times", |site, _| {
        for _ in 0..5 {
            while_down(site, "in", |_| sleep(Duration::from_millis(200)));
            sleep(Duration::from_millis(200));
        }
    }),
    ("router reloads 20 times", |site, round| {
        for n in 0..20 {
            site.write("route.toml", "rate = 'fast'");
            site.router.reload("error: not reloaded");
            // The last is one that sheds, and not the same in every round.
            site.write("route.toml", &router_config(if n < 19 { n } else { round % 2 }));
            site.router.reload("reloaded");
        }
    }),
    ("players are killed", |site, _| {
        site.kill_players();
        site.start_players();
    }),
    ("outside link is down for 8 s", |site, _| {
        while_down(site, "out", |_| sleep(Duration::from_secs(8)));
    }),
    ("proxy reloads 20 times", |site, round| {
        for n in 0..20 {
            site.write("proxy.toml", "[[stream]]");
            site.proxy.reload("error: not reloaded");
            site.write("proxy.toml", &proxy_config(20 * round + n));
            site.proxy.reload("reloaded");
        }
    }),
    ("players freeze for 5 s and are killed", |site, _| {
        site.players.iter().for_each(|player| player.signal(Signal::SIGSTOP));
        sleep(Duration::from_secs(5));
        site.kill_players();
        site.start_players();
    }),
    // Longer than the tracker and the peers wait for each other.
    ("inside link is down for 35 s", |site, _| {
        while_down(site, "in", |_| sleep(Duration::from_secs(35)));
    }),
    ("players are killed while a link is down", |site, _| {
        while_down(site, "out", |site| {
            site.kill_players();
            sleep(Duration::from_secs(2));
        });
        site.start_players();
    }),
    ("hosts lose their own link for 2 s", |site, _| {
        site.set_hosts("down");
        sleep(Duration::from_secs(2));
        site.set_hosts("up");
    }),
];

fn while_down(site: &mut Site, port: &str, meanwhile: impl FnOnce(&mut Site)) {
    site.lab.router.run(&format!("ip link set dev {port} down"));
    meanwhile(site);
    site.lab.router.run(&format!("ip link set dev {port} up"));
}
