/* What a sender's offloads leave undone when a packet reaches us without crossing a wire. */
#pragma once

#include "balancer/packet.h"

INLINE int finish_checksum(struct xdp_md *ctx, struct packet *p, __u16 checksum)
{
	__u16 *field = frame_at(ctx, checksum_offset(p), sizeof(*field));

	if (field)
		*field = checksum;
	p->in.checksum = checksum;
	p->checksum_unfinished = false;
	return 0;
}

INLINE __u16 full_checksum(struct xdp_md *ctx, const struct packet *p)
{
	/* The checksum field of TCP lies within what counts as payload, and is taken out again. */
	__u16 field = is_tcp(p) ? ~p->in.checksum : 0;

	return udp_checksum(sum_range(ctx, p->payload_offset, payload_end(p)) + sum_headers(&p->in) + field);
}

INLINE bool looks_unfinished(const struct headers *h)
{
	return h->checksum == fold(sum_pseudo_header(h));
}

/*
 * A checksum left to the device holds the sum of the pseudo-header. Native XDP loses the note that
 * says so, and must finish the job. Generic XDP and the relay keep the note, and must keep the field
 * to match.
 */
GLOBAL int notice_unfinished_checksum(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p || p->injected || p->is_fragment || !looks_unfinished(&p->in))
		return 0;

	if (settings.link.native && !settings.link.relays)
		return finish_checksum(ctx, p, full_checksum(ctx, p));

	/* One finished checksum in 65,536 has that value too. Loopback finishes none. */
	p->checksum_unfinished = settings.link.loopback || p->in.checksum != full_checksum(ctx, p);
	return 0;
}

/* Generic XDP sees a TSO or UDP_SEGMENT sender's packets as one, which the kernel cuts up later. */
INLINE bool may_be_unsegmented(const struct packet *p)
{
	return !settings.link.native && (settings.link.loopback || p->ip_length > settings.link.mtu);
}

/* Whether to leave to the relay what a batch would not survive. Even a short batch has an unfinished checksum. */
INLINE bool relays_as_batch(const struct packet *p)
{
	return enabled(FEATURE_RELAY) && !settings.link.native && !p->injected && !p->is_fragment &&
	       (p->checksum_unfinished || p->ip_length > settings.link.mtu);
}
