/* Preloaded into a process, this sets its wall clock without touching the machine's.
 *
 * The offset, in nanoseconds, is the first 8 bytes of the file that CLOCK_OFFSET_FILE names. As under a real change,
 * the kernel's stamps on datagrams move too, and a wait for a wall time goes on for longer if the clock is set back.
 * libfaketime does neither of these, and librdkafka's timed waits are all of that kind.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <threads.h>
#include <time.h>

#define SECOND 1000000000LL
#define REAL(name) ({ static __typeof__(name) *real; if (!real) real = dlsym(RTLD_NEXT, #name); real; })

static const int64_t no_offset;
static const volatile int64_t *offset_ns = &no_offset;

__attribute__((constructor)) static void map_the_offset(void) {
    offset_ns = mmap(NULL, 8, PROT_READ, MAP_SHARED, open(getenv("CLOCK_OFFSET_FILE"), O_RDONLY | O_CLOEXEC), 0);
}

static struct timespec shifted(struct timespec time, int64_t by_ns) {
    int64_t ns = time.tv_sec * SECOND + time.tv_nsec + by_ns;
    return (struct timespec){ns / SECOND, ns % SECOND};
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = REAL(clock_gettime)(clock, time);
    if (clock == CLOCK_REALTIME) *time = shifted(*time, *offset_ns);
    return result;
}

int gettimeofday(struct timeval *time, void *zone) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    TIMESPEC_TO_TIMEVAL(time, &now);
    return 0;
}

int cnd_timedwait(cnd_t *condition, mtx_t *mutex, const struct timespec *until) {
    int result;
    int64_t used_ns;
    do {
        used_ns = *offset_ns;
        struct timespec real_until = shifted(*until, -used_ns);
        result = REAL(cnd_timedwait)(condition, mutex, &real_until);
    } while (result == thrd_timedout && *offset_ns < used_ns);
    return result;
}

static void shift_stamp(struct msghdr *message) {
    for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part; part = CMSG_NXTHDR(message, part)) {
        struct timespec *stamp = (struct timespec *)CMSG_DATA(part);
        if (part->cmsg_level == SOL_SOCKET && part->cmsg_type == SCM_TIMESTAMPNS) *stamp = shifted(*stamp, *offset_ns);
    }
}

ssize_t recvmsg(int descriptor, struct msghdr *message, int flags) {
    ssize_t size = REAL(recvmsg)(descriptor, message, flags);
    if (size >= 0) shift_stamp(message);
    return size;
}

int recvmmsg(int descriptor, struct mmsghdr *messages, unsigned int most, int flags, struct timespec *timeout) {
    int count = REAL(recvmmsg)(descriptor, messages, most, flags, timeout);
    for (int index = 0; index < count; index++) shift_stamp(&messages[index].msg_hdr);
    return count;
}
