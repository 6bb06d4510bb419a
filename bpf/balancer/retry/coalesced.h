/* Finds the Initial in a datagram, which may hold several packets (RFC 9000, section 12.2). */
#pragma once

#include "balancer/parse/long_header.h"

/* Clients send one packet for each of the three kinds of key that a long header can have, and seldom more. */
#define MAX_COALESCED 8

#define NO_INITIAL 0
/* The Initials are not all of the first packet's connection and with one token, or the packets are too many. */
#define MIXED_INITIALS 1

INLINE struct span scid_of_packet(struct xdp_md *ctx, const struct packet *p, __u64 offset)
{
	struct span dcid = cid_at(ctx, p, offset + QUIC_DCID_LENGTH_OFFSET);

	return cid_at(ctx, p, dcid.offset + dcid.length);
}

INLINE struct span token_of_packet(struct xdp_md *ctx, const struct packet *p, __u64 offset)
{
	return field_after(ctx, p, scid_of_packet(ctx, p, offset));
}

/* Returns the offset after the packet at `offset`, which has a length field. */
GLOBAL __u32 skip_packet(struct xdp_md *ctx, __u32 offset, int has_token)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;

	struct span field = scid_of_packet(ctx, p, offset);

	if (has_token)
		field = field_after(ctx, p, field);
	field = field_after(ctx, p, field);
	return is_present(p, field) ? field.offset + field.length : payload_end(p);
}

/* Whether two packets have the same version and CIDs, and also the same token if that is asked. */
GLOBAL int have_same_header(struct xdp_md *ctx, __u32 first, __u32 second, int with_token)
{
	const struct packet *p = current_packet();

	if (!p)
		return false;

	struct span last = with_token ? token_of_packet(ctx, p, first) : scid_of_packet(ctx, p, first);
	__u64 length = last.offset + last.length - first - 1;

	return hash_with_field(ctx, 0, first + 1, length) == hash_with_field(ctx, 0, second + 1, length);
}

/* Returns the offset of the first Initial, NO_INITIAL or MIXED_INITIALS. */
GLOBAL __u32 find_initial(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();

	if (!p)
		return NO_INITIAL;

	__u64 offset = p->payload_offset, found = NO_INITIAL;

	/* As a loop, clang lays this out with a back edge that Linux 5.10 refuses. */
#pragma unroll
	for (int i = 0; i < MAX_COALESCED; i++) {
		__u64 start = read_payload(ctx, p, offset);
		enum long_header_type type = long_header_type(start);

		/* These give no length, so no server reads past them. */
		if (!(start & QUIC_LONG_HEADER) || type == TYPE_UNKNOWN || type == TYPE_RETRY)
			return found;
		if (type == TYPE_INITIAL) {
			if (i > 0 && !have_same_header(ctx, found ?: p->payload_offset, offset, found))
				return MIXED_INITIALS;
			found = found ?: offset;
		}
		offset = skip_packet(ctx, offset, type == TYPE_INITIAL);
	}
	return MIXED_INITIALS;
}
