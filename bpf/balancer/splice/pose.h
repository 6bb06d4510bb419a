/* Segments that the balancer sends to a server in a client's name. They then pass the stages as the client's would. */
#pragma once

#include "balancer/splice/cookie.h"
#include "balancer/tcp/write.h"

/* In place of an action: the frame was a server's, and has become the client's answer to it. */
#define POSED (-4)

/* The client's real window follows with its next segment. Every stack starts with more than this. */
#define ASSUMED_WINDOW 16384

/* Gives p->draft timestamps if the segment that it answers has them. */
INLINE void echo_timestamp(struct packet *p, __u32 timestamp)
{
	p->draft.options.has_timestamps = p->options.has_timestamps;
	p->draft.options.timestamp = timestamp;
	p->draft.options.echo = p->options.timestamp;
}

/* Writes p->draft, for the tuple of p->out. */
GLOBAL int pose_as_client(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !p || p->is_fragment || !write_segment(ctx, 0))
		return false;
	take_as_received(p);
	p->segment = (struct segment){ p->draft.sequence, p->draft.acknowledgement, 0, p->draft.flags };
	p->is_posed = true;
	p->is_reply = p->needs_shift = false;
	return true;
}

/* The last segment of the handshake with the server, whose SYN-ACK has p->options. `sequence` follows the client's SYN. */
INLINE void draft_last_ack(struct packet *p, __u32 cookie, __u32 sequence)
{
	p->draft = bare_draft(TCP_ACK, sequence, cookie + 1, ASSUMED_WINDOW >> (cookie & COOKIE_SCALE) % NO_SCALE);
	echo_timestamp(p, p->options.echo);
	p->draft.options.echo = cookie;
}
