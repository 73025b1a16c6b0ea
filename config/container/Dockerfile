# `config/packaging/image` builds the static binary, and runs this beside it.
FROM scratch
COPY cscfd /usr/bin/cscfd
COPY cscfd.toml /etc/cscfd/cscfd.toml
ENV CSCFD_CONFIG=/etc/cscfd/cscfd.toml
VOLUME /var/lib/cscfd
EXPOSE 5060/udp 5060/tcp 8080/tcp
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["cscfd", "health"]
ENTRYPOINT ["cscfd"]
CMD ["run"]
