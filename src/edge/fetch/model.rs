//! Kuschnig's models of throughput (2012, sections 5.1, 6.1 and 6.2), and the requests that they suggest.
//!
//! Rates are in bits a second, sizes in bytes and times in seconds.

use super::settings::MAX_CONNECTIONS;
use super::timeout;

const MSS: f64 = 1460.0;
/// The sizes that he tried, and one under them for a slow link.
const CHUNKS: [f64; 6] = [10_240.0, 20_480.0, 40_960.0, 81_920.0, 163_840.0, 327_680.0];
/// He advises about a second for a chunk, and recommends one that takes 1.2.
const CHUNK_TIME: f64 = 1.25;
const USUAL_CONNECTIONS: usize = 5;
/// The model leaves out slow start and timeouts, so it has to show this much more than the video needs.
const MARGIN: f64 = 1.25;

#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub rate: f64,
    /// With empty queues.
    pub round_trip: f64,
    pub loss: f64,
    /// How long the bottleneck's full queue takes.
    pub queue: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Requests {
    pub chunk: f64,
    pub connections: usize,
    pub pause: f64,
}

/// Equation 5.1, with the half more that his experiments add.
pub(crate) fn send_buffer(peak_rate: f64, round_trip: f64) -> f64 {
    1.5 * 2.0 * peak_rate / 8.0 * round_trip
}

impl Path {
    /// Equation 6.1: one connection of Reno. It knows nothing of the link's rate.
    pub fn one_connection(&self) -> f64 {
        8.0 * MSS / (self.round_trip * self.loss.sqrt())
    }

    /// Equations 6.2 to 6.4: a chunk takes one round trip, or two if it loses a packet.
    pub fn simple(&self, Requests { chunk, connections, pause }: Requests) -> f64 {
        let count = connections as f64;
        let hit = (count * chunk / MSS / (1.0 + 1.0 / self.loss)).ceil().min(count);
        let each = |trips: f64| 8.0 * chunk / (trips * self.round_trip + pause);
        (count - hit) * each(1.0) + hit * each(2.0)
    }

    /// Equations 6.5 to 6.10: the connections share the bottleneck's queue.
    fn chunk_time(&self, chunk: f64, connections: usize) -> f64 {
        let share = self.rate / 8.0 * self.queue / connections as f64;
        let window = share.min(MSS / self.loss.sqrt());
        let rounds = chunk / window;
        let filled = if window < share / 2.0 { window / share } else { rounds.min(1.0) };
        (rounds - 1e-9).ceil() * (self.round_trip + filled * self.queue / 2.0)
    }

    /// Equation 6.11, which can exceed the link's rate.
    pub fn enhanced(&self, Requests { chunk, connections, pause }: Requests) -> f64 {
        8.0 * connections as f64 * chunk / (self.chunk_time(chunk, connections) + pause)
    }

    /// What `connections` at a time can each get within the longest timeout.
    fn largest_chunk(&self, connections: usize) -> f64 {
        self.rate / 8.0 * timeout::LONGEST.seconds() / connections as f64
    }

    /// After his section 7.5.2: many connections, a chunk that takes about a second, and then the
    /// longest pause that still carries the video. It is the best there is if none does.
    pub fn suggest(&self, video: f64) -> Requests {
        let wanted = (MARGIN * video).min(self.rate);
        let with = |connections: usize| {
            let time = |chunk: f64| self.chunk_time(chunk, connections);
            let fits = |chunk: &f64| {
                time(*chunk) <= CHUNK_TIME && *chunk <= self.largest_chunk(connections)
            };
            let chunk = CHUNKS.into_iter().rfind(fits).unwrap_or(CHUNKS[0]);
            let spare = 8.0 * connections as f64 * chunk / wanted - time(chunk);
            // A longer pause than the chunk took would leave a connection's window to lapse.
            let pause = (spare.clamp(0.0, CHUNK_TIME) * 100.0).floor() / 100.0;
            Requests { chunk, connections, pause }
        };
        let all = (USUAL_CONNECTIONS..=MAX_CONNECTIONS).map(with);
        let shortfall = |requests: &Requests| (wanted - self.enhanced(*requests)).max(0.0).round();
        all.min_by(|a, b| shortfall(a).total_cmp(&shortfall(b))).unwrap_or(with(USUAL_CONNECTIONS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIRED: Requests = Requests { chunk: 163_840.0, connections: 5, pause: 0.21 };

    fn path(millis: u32, loss: f64) -> Path {
        Path { rate: 8192e3, round_trip: f64::from(millis) / 1000.0, loss, queue: 0.2 }
    }

    fn kbit(rate: f64) -> u32 {
        (rate / 1000.0).round() as u32
    }

    #[test]
    fn the_send_buffer_of_his_experiments_holds_0_88_s_at_1400_kbit() {
        let bits = 8.0 * send_buffer(2048e3, 0.2);
        assert_eq!((bits / 8.0).round(), 153_600.0);
        assert_eq!((bits / 1400e3 * 100.0).round(), 88.0);
        assert_eq!([65.0, 129.0, 257.0].map(|frames| kbit(bits * 30.0 / frames)), [567, 286, 143]);
    }

    #[test]
    fn one_connection_follows_equation_6_1() {
        let at = |loss| [50, 100, 200].map(|millis| kbit(path(millis, loss).one_connection()));
        assert_eq!([at(0.001), at(0.01)], [[7387, 3694, 1847], [2336, 1168, 584]]);
    }

    #[test]
    fn the_simple_model_has_the_values_of_figure_6_3() {
        let requests = Requests { chunk: 20_480.0, connections: 10, pause: 0.35 };
        let at = |loss| [50, 100, 200].map(|millis| kbit(path(millis, loss).simple(requests)));
        assert_eq!([at(0.0), at(0.01)], [[4096, 3641, 2979], [4005, 3508, 2820]]);
    }

    #[test]
    fn the_enhanced_model_has_the_values_of_figure_6_6() {
        for (loss, rates, millis) in [
            (0.0, [8091, 6489, 5416, 4648], 1200.0),
            (0.001, [8091, 6489, 5416, 4648], 1200.0),
            (0.005, [4648, 3621, 2965, 2511], 2400.0),
            (0.01, [5295, 3566, 2688, 2157], 2828.0),
            (0.02, [4637, 2961, 2175, 1719], 3603.0),
        ] {
            assert_eq!([50, 100, 150, 200].map(|at| kbit(path(at, loss).enhanced(WIRED))), rates);
            assert_eq!((path(200, loss).chunk_time(WIRED.chunk, 5) * 1000.0).round(), millis);
        }
    }

    #[test]
    fn the_enhanced_model_has_its_known_quirks() {
        assert_eq!(kbit(path(50, 0.0051).enhanced(WIRED)), 5908);
        let three = |at| path(at, 0.0).enhanced(Requests { connections: 3, pause: 0.0, ..WIRED });
        assert_eq!(kbit(three(50)), 8738);
        assert_eq!(kbit([50, 100, 150, 200].map(three).iter().sum::<f64>() / 4.0), 6226);
    }

    #[test]
    fn at_200_kbit_a_chunk_has_125000_bytes_at_most_or_25000_among_five() {
        let slow = Path { rate: 200e3, ..path(150, 0.0) };
        assert_eq!([1, 5].map(|count| slow.largest_chunk(count)), [125_000.0, 25_000.0]);
    }

    #[test]
    fn on_his_wired_link_it_suggests_his_chunk_and_connections_and_under_loss_more_of_them() {
        let Requests { chunk, connections, pause } = path(200, 0.0).suggest(3.7e6);
        assert_eq!((chunk, connections, pause), (WIRED.chunk, 5, 0.21));
        let lossy = path(200, 0.01).suggest(3.7e6);
        assert!(lossy.connections > 5 && path(200, 0.01).enhanced(lossy) >= 1.25 * 3.7e6);
    }
}
