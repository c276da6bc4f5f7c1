# Many datagrams a system call, with the kernel's receive times and its count of drops. Linux only.

from libc.errno cimport EAGAIN, EINTR, errno
from libc.string cimport strerror

cdef extern from *:
    """
    #include <errno.h>
    #include <sys/socket.h>
    #include <time.h>
    enum { SLOTS = 64, SLOT_BYTES = 65535 };
    static unsigned char slot_data[SLOTS][SLOT_BYTES];
    static long long slot_time_ns[SLOTS];
    static int slot_size[SLOTS];

    static int receive_slots(int fd, long long* drops) {
    #ifdef __linux__
        static struct mmsghdr headers[SLOTS];
        static struct iovec vectors[SLOTS];
        static union { char bytes[128]; struct cmsghdr aligned; } controls[SLOTS];
        static int used = SLOTS;
        for (int i = 0; i < used; i++) {
            vectors[i] = (struct iovec){slot_data[i], SLOT_BYTES};
            headers[i].msg_hdr = (struct msghdr){
                .msg_iov = &vectors[i], .msg_iovlen = 1, .msg_control = &controls[i], .msg_controllen = sizeof controls[i]};
        }
        int count = used = recvmmsg(fd, headers, SLOTS, MSG_DONTWAIT, NULL);
        for (int i = 0; i < count; i++) {
            struct timespec time = {0, 0};
            struct msghdr* header = &headers[i].msg_hdr;
            for (struct cmsghdr* item = CMSG_FIRSTHDR(header); item; item = CMSG_NXTHDR(header, item)) {
                if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMPNS) {
                    memcpy(&time, CMSG_DATA(item), sizeof time);
                } else if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SO_RXQ_OVFL) {
                    unsigned int dropped;
                    memcpy(&dropped, CMSG_DATA(item), sizeof dropped);
                    *drops = dropped;
                }
            }
            if (!time.tv_sec) clock_gettime(CLOCK_REALTIME, &time);
            slot_time_ns[i] = time.tv_sec * 1000000000LL + time.tv_nsec;
            slot_size[i] = headers[i].msg_len;
        }
        return count;
    #else
        errno = ENOSYS;
        return -1;
    #endif
    }
    """
    enum: SLOTS
    uint8_t slot_data[64][65535]
    long long slot_time_ns[64]
    int slot_size[64]
    int receive_slots(int fd, long long* drops)


def receive(int fd, int line, Py_ssize_t enough_bytes, tuple times not None):
    """The twin of bridge.live.multicast._receive. The GIL guards the slots; the call never blocks."""
    cdef long long drops = 0
    cdef int64_t last_ns = 0, offset_ns, earliest_ns, now_ns, latest_ns
    offset_ns, earliest_ns, now_ns, latest_ns = times
    cdef int count = SLOTS, index
    scanned.size = 0
    while count == SLOTS and scanned.size < enough_bytes:
        count = receive_slots(fd, &drops)
        if count < 0 and errno != EAGAIN and errno != EINTR:
            raise OSError(errno, strerror(errno).decode())
        for index in range(count):
            last_ns = slot_time_ns[index] - offset_ns
            if not earliest_ns <= last_ns <= latest_ns:
                last_ns = now_ns
            scanned.add_datagram(last_ns, line, slot_data[index], slot_size[index])
    return scanned.take(), last_ns if count == SLOTS else 0, drops


cdef inline Py_ssize_t datagram_size(bytes batch, Py_ssize_t offset, int64_t until_ns) noexcept:
    """With its header; 0 if there is no whole one that came by `until_ns`."""
    cdef Py_ssize_t left = PyBytes_GET_SIZE(batch) - offset, size
    if left < DATAGRAM_HEADER or <int64_t>little(bytes_of(batch) + offset, 8) > until_ns:
        return 0
    size = DATAGRAM_HEADER + little(bytes_of(batch) + offset + 8, 2)
    return size if size <= left else 0


def merge_lines(bytes a not None, bytes b not None, int64_t until_ns):
    """The twin of bridge.live.multicast._merge_lines."""
    cdef Py_ssize_t offset_a = 0, offset_b = 0, size_a, size_b
    scanned.size = 0
    while True:
        size_a, size_b = datagram_size(a, offset_a, until_ns), datagram_size(b, offset_b, until_ns)
        if size_a and not (
            size_b and <int64_t>little(bytes_of(b) + offset_b, 8) < <int64_t>little(bytes_of(a) + offset_a, 8)
        ):
            scanned.add(bytes_of(a) + offset_a, size_a)
            offset_a += size_a
        elif size_b:
            scanned.add(bytes_of(b) + offset_b, size_b)
            offset_b += size_b
        else:
            return scanned.take(), a[offset_a:], b[offset_b:]
