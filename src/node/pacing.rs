//! Limits the speed of a response's body.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use tokio::time::{Instant, sleep_until};

use super::body::{Body, Chunks};

/// A body is sent in pieces that each last this long. A viewer that has stalled may catch up by as much.
const STEP: Duration = Duration::from_millis(100);

/// A route's `bandwidth_limit` and `bandwidth_after`.
#[derive(Clone, Copy)]
pub struct Pace {
    pub bytes_a_second: u64,
    pub after: u64,
}

/// A body that is being paced.
struct Paced {
    chunks: Chunks,
    /// What is left of the last chunk.
    rest: Bytes,
    /// Its `after` counts down.
    pace: Pace,
    /// When the next piece may be sent.
    due: Instant,
}

impl Paced {
    async fn next_piece(&mut self) -> Bytes {
        let Pace {
            bytes_a_second,
            after,
        } = self.pace;
        if after > 0 {
            let length = after.min(self.rest.len() as u64);
            self.pace.after -= length;
            return self.rest.split_to(length as usize);
        }
        sleep_until(self.due).await;
        let step = (bytes_a_second as f64 * STEP.as_secs_f64()) as usize;
        let piece = self.rest.split_to(step.min(self.rest.len()));
        let now = Instant::now();
        let lasts = Duration::from_secs_f64(piece.len() as f64 / bytes_a_second as f64);
        self.due = self.due.max(now.checked_sub(STEP).unwrap_or(now)) + lasts;
        piece
    }
}

impl Pace {
    pub fn apply(self, body: Body) -> Body {
        body.map_chunks(|chunks| {
            let paced = Paced {
                chunks,
                rest: Bytes::new(),
                pace: self,
                due: Instant::now(),
            };
            stream::unfold(paced, |mut paced| async move {
                while paced.rest.is_empty() {
                    match paced.chunks.next().await? {
                        Ok(chunk) => paced.rest = chunk,
                        Err(error) => return Some((Err(error), paced)),
                    }
                }
                Some((Ok(paced.next_piece().await), paced))
            })
            .boxed()
        })
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_bytes_after_the_first_go_at_the_limit() {
        let bytes: Bytes = (0..50_000).map(|number| number as u8).collect();
        let pace = Pace {
            bytes_a_second: 10_000,
            after: 20_000,
        };
        let began = Instant::now();
        let body = pace
            .apply(Body::Whole(bytes.clone()))
            .collect()
            .await
            .unwrap();
        assert_eq!(body.to_bytes(), bytes);
        assert_eq!(began.elapsed(), Duration::from_secs(3) - STEP);
    }
}
