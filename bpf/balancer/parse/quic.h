/* The QUIC invariants (RFC 8999), which hold whatever the version. Writes p->cid, cid_length and long_header. */
#pragma once

#include "balancer/packet.h"
#include "lib/frame.h"

/* One field of a long header. It is absent if it runs past the end of the datagram. */
struct span {
	__u64 offset;
	__u64 length;
};

INLINE __u64 read_payload(struct xdp_md *ctx, const struct packet *p, __u64 offset)
{
	return read_header_word(ctx, offset, payload_end(p));
}

INLINE struct span cid_at(struct xdp_md *ctx, const struct packet *p, __u64 length_offset)
{
	return (struct span){ length_offset + 1, read_payload(ctx, p, length_offset) & 0xff };
}

INLINE struct span long_header_dcid(struct xdp_md *ctx, const struct packet *p)
{
	return cid_at(ctx, p, p->payload_offset + QUIC_DCID_LENGTH_OFFSET);
}

INLINE struct span long_header_scid(struct xdp_md *ctx, const struct packet *p)
{
	struct span dcid = long_header_dcid(ctx, p);

	return cid_at(ctx, p, dcid.offset + dcid.length);
}

INLINE __be32 long_header_version(struct xdp_md *ctx, const struct packet *p)
{
	return read_payload(ctx, p, p->payload_offset + QUIC_VERSION_OFFSET);
}

INLINE bool is_present(const struct packet *p, struct span span)
{
	return span.offset + span.length <= payload_end(p);
}

/* No format reads past the first 20 octets, so a longer CID is cut to that. */
INLINE void take_cid(struct xdp_md *ctx, struct packet *p, struct span cid)
{
	if (!is_present(p, cid))
		cid.length = 0;
	p->cid_length = cid.length < MAX_CID_LENGTH ? cid.length : MAX_CID_LENGTH;
#pragma unroll
	for (int i = 0; i < 3; i++)
		p->cid[i] = read_header_word(ctx, cid.offset + 8 * i, cid.offset + p->cid_length);
}

GLOBAL int read_any_dcid(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;

	/* A short header does not give the length: the CID may be all of the rest. */
	struct span rest = { p->payload_offset + 1, p->in.payload_length ? p->in.payload_length - 1 : 0 };

	p->long_header = read_payload(ctx, p, p->payload_offset) >> 7 & 1;
	take_cid(ctx, p, p->long_header ? long_header_dcid(ctx, p) : rest);
	return 0;
}

INLINE void read_dcid(struct xdp_md *ctx, struct packet *p)
{
	const __u8 *header = frame_at(ctx, p->payload_offset, 1 + MAX_CID_LENGTH);

	if (unlikely(!header || p->in.payload_length <= MAX_CID_LENGTH || *header & QUIC_LONG_HEADER)) {
		read_any_dcid(ctx);
		return;
	}
	p->long_header = false;
	p->cid_length = MAX_CID_LENGTH;
	p->cid[0] = *(__u64 *)(header + 1);
	p->cid[1] = *(__u64 *)(header + 9);
	p->cid[2] = *(__u32 *)(header + 17);
}
