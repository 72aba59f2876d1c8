//! Two HTTP servers on the simulated network, which do what a request's path says.
//!
//! | Path        | Answer                              |
//! |-------------|-------------------------------------|
//! | `/slow/MS`  | 200, after that time                |
//! | `/flaky/N`  | 503 to the first N tries of a key   |
//! | `/status/N` | that status                         |
//! | `/junk`     | bytes that are not HTTP             |
//! | any other   | 200                                 |

use std::cell::RefCell;
use std::rc::Rc;

use downey_runtime::env::Stream;
use downey_runtime::simulation::World;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::spawn_local;

use crate::fixture::pause;

#[derive(Clone, Default)]
pub struct Mock(Rc<RefCell<Seen>>);

#[derive(Default)]
struct Seen {
    requests: Vec<String>,
    /// Each key, with its number of tries.
    keys: Vec<(String, u64)>,
}

impl Mock {
    pub fn start(world: &World) -> Self {
        let (mock, env) = (Self::default(), world.env(&world.disk()));
        for port in [7001, 7002] {
            let listener = env.network().listen(([127, 0, 0, 1], port).into()).unwrap();
            let mock = mock.clone();
            spawn_local(async move {
                while let Ok((stream, _)) = listener.accept().await {
                    spawn_local(mock.clone().serve(stream));
                }
            });
        }
        mock
    }

    /// The requests since the last call. Keys are numbered in the order in which they first came.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.borrow_mut().requests)
    }

    async fn serve(self, mut stream: Stream) -> std::io::Result<()> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(stream.read_u8().await?.into());
        }
        let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
        let request = head.split(" HTTP/").next().unwrap();
        let tries = {
            let Seen { requests, keys } = &mut *self.0.borrow_mut();
            let key = header("Idempotency-Key: ").unwrap();
            let index = keys.iter().position(|(known, _)| known == key).unwrap_or_else(|| {
                keys.push((key.into(), 0));
                keys.len() - 1
            });
            let note = header("Note: ").map(|note| format!(" note={note}")).unwrap_or_default();
            requests.push(format!("{request} key{}{note}", index + 1));
            keys[index].1 += 1;
            keys[index].1
        };
        let number = request.rsplit('/').next().unwrap().parse().unwrap_or(0);
        let status = match request.split('/').nth(2).unwrap_or_default() {
            "slow" => {
                pause(number).await;
                200
            }
            "flaky" if tries <= number => 503,
            "status" => number,
            "junk" => return stream.write_all(b"\0\0 nonsense\r\n\r\n").await,
            _ => 200,
        };
        let response = format!("HTTP/1.1 {status} X\r\nContent-Length: 4\r\n\r\nDONE");
        stream.write_all(response.as_bytes()).await
    }
}
