/* What a program that was compiled for the first release has built in. */
#include <stddef.h>

#include "holdfast_ioctl.h"

#define FIELD(name, field, type, offset)					\
	_Static_assert(offsetof(struct name, field) == (offset) &&		\
		       _Generic((struct name){ 0 }.field, type: 1, default: 0),	\
		       #name "." #field)

/* Each number includes the size of its struct. */
_Static_assert(HF_IOCTL_CALL == 0xc02868e0, "HF_IOCTL_CALL");
FIELD(hf_ioctl_call, result, __s64, 0);
FIELD(hf_ioctl_call, call, __u64, 8);
FIELD(hf_ioctl_call, operation, __u64, 16);
FIELD(hf_ioctl_call, argument, __u64, 24);
FIELD(hf_ioctl_call, size, __u64, 32);

_Static_assert(HF_IOCTL_RUN == 0xc01068e1, "HF_IOCTL_RUN");
FIELD(hf_ioctl_run, result, __s64, 0);
FIELD(hf_ioctl_run, run, __u64, 8);

_Static_assert(HF_IOCTL_COPY == 0xc01868e2, "HF_IOCTL_COPY");
FIELD(hf_ioctl_copy, result, __s64, 0);
FIELD(hf_ioctl_copy, domain, __u32, 8);
FIELD(hf_ioctl_copy, count, __u32, 12);
FIELD(hf_ioctl_copy, segments, __u64, 16);
