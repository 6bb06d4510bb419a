/* Where a long header stands in its handshake. Writes p->handshake_hash, scid_length, has_token and may_open. */
#pragma once

#include "balancer/parse/quic.h"
#include "balancer/state/hashes.h"

/* The field that follows `previous` and starts with its own length, as a variable-length integer. */
INLINE struct span field_after(struct xdp_md *ctx, const struct packet *p, struct span previous)
{
	__u64 offset = previous.offset + previous.length;
	__u64 varint = bpf_be64_to_cpu(read_payload(ctx, p, offset));
	__u64 octets = 1 << (varint >> 62);

	return (struct span){ offset + octets, varint << 2 >> (66 - 8 * octets) };
}

/* A client that puts a Handshake packet behind its Initial has heard from the server. */
INLINE bool precedes_handshake(struct xdp_md *ctx, const struct packet *p, struct span token)
{
	struct span payload = field_after(ctx, p, token);
	__u64 next = read_payload(ctx, p, payload.offset + payload.length);

	return next & QUIC_LONG_HEADER && long_header_type(next) == TYPE_HANDSHAKE;
}

GLOBAL int read_long_header(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;

	struct span scid = long_header_scid(ctx, p);
	enum long_header_type type = long_header_type(read_payload(ctx, p, p->payload_offset));

	/* The DCID changes once the server answers. The 4-tuple and the SCID last through the handshake. */
	scid.length = is_present(p, scid) ? scid.length : 0;
	p->handshake_hash = hash_with_field(ctx, p->flow_hash, scid.offset, scid.length);
	p->scid_length = scid.length;

	struct span token = type == TYPE_INITIAL ? field_after(ctx, p, scid) : (struct span){};

	p->has_token = token.length != 0;
	p->bound_by_retry = false;
	if (type == TYPE_UNKNOWN)
		p->may_open = p->in.payload_length >= MIN_QUIC_DATAGRAM;
	else
		p->may_open = type == TYPE_0RTT || (type == TYPE_INITIAL && !precedes_handshake(ctx, p, token));
	return 0;
}
