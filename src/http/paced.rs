//! Reading a connection a little at a time.
//!
//! actix reads all that a socket has, up to 128 KiB, before it hands any of it on, and the connection
//! keeps that buffer for good. With 2,000 connections those buffers would outweigh all bodies. So after
//! a few KiB the socket seems to have nothing more, and actix empties its buffer before it reads on.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// actix keeps 8 KiB free beyond what it holds, so with this much its buffer stays at 16 KiB.
const BYTES_IN_A_TURN: usize = 4 << 10;

/// A connection whose reader is never made to grow its buffer by what merely waits in the socket.
pub struct Paced<T> {
    connection: T,
    left_in_this_turn: usize,
}

impl<T> Paced<T> {
    pub fn new(connection: T) -> Self {
        Self {
            connection,
            left_in_this_turn: BYTES_IN_A_TURN,
        }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Paced<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let most = self.left_in_this_turn.min(buffer.remaining());
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(most));
        let outcome = if self.left_in_this_turn == 0 {
            context.waker().wake_by_ref();
            Poll::Pending
        } else {
            Pin::new(&mut self.connection).poll_read(context, &mut part)
        };
        let count = part.filled().len();
        buffer.advance(count);
        self.left_in_this_turn = match outcome {
            Poll::Ready(_) => self.left_in_this_turn - count,
            Poll::Pending => BYTES_IN_A_TURN,
        };
        outcome
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Paced<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.connection).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.connection).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.connection.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;
    use futures_util::FutureExt;
    use tokio::io::AsyncReadExt;

    use super::*;

    #[test]
    fn a_reader_like_actix_gets_every_byte_and_never_holds_many() {
        let sent = Vec::from_iter((0..100_000_u32).map(|number| number as u8));
        let mut paced = Paced::new(sent.as_slice());
        let (mut buffer, mut received) = (BytesMut::new(), Vec::new());
        while received.len() < sent.len() {
            buffer.reserve(8 << 10);
            while let Some(Ok(1..)) = paced.read_buf(&mut buffer).now_or_never() {
                buffer.reserve(8 << 10);
            }
            assert!((1..=BYTES_IN_A_TURN).contains(&buffer.len()));
            received.extend(buffer.split());
        }
        assert_eq!(received, sent);
    }
}
